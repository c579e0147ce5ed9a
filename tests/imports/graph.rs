//! Which files of a crate import which, and the circles among them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::source::{Path, Source};

/// Chains of re-exports are short. The limit ends a search among `*` imports that lead to each other.
const MOST_REEXPORTS: usize = 8;

struct Module {
    file: String,
    source: Source,
}

/// A crate's modules, by their path from its root.
pub struct Crate(BTreeMap<Path, Module>);

/// For each file, the files that it imports from, and one of the names that it takes from each.
type Graph<'a> = BTreeMap<&'a str, BTreeMap<&'a str, &'a str>>;

impl Crate {
    /// Follows the `mod` lines from the file `root`. `read` takes names relative to the folder of that file.
    pub fn load(root: &str, read: impl Fn(&str) -> Option<String>) -> Self {
        let mut modules = BTreeMap::new();
        let mut waiting = vec![Path::new()];
        while let Some(path) = waiting.pop() {
            let files = match path.join("/").as_str() {
                "" => vec![root.to_owned()],
                stem => vec![format!("{stem}.rs"), format!("{stem}/mod.rs")],
            };
            let (text, file) = files
                .into_iter()
                .find_map(|file| Some((read(&file)?, file)))
                .unwrap_or_else(|| panic!("no file for the module {path:?}"));
            let source = Source::parse(&text);
            waiting.extend(source.children.iter().map(|child| child_of(&path, child)));
            modules.insert(path, Module { file, source });
        }
        Self(modules)
    }

    /// The shortest circle through each file that is in one, as `a.rs -(B)-> b.rs -(A)-> a.rs`.
    pub fn circles(&self) -> Vec<String> {
        let graph = self.graph();
        let mut seen = BTreeSet::new();
        let mut circles = Vec::new();
        for files in graph.keys().filter_map(|file| shortest_circle(&graph, file)) {
            if seen.insert(files.iter().copied().collect::<BTreeSet<_>>()) {
                let steps = files.windows(2).map(|pair| format!(" -({})-> {}", graph[pair[0]][pair[1]], pair[1]));
                circles.push(files[0].to_owned() + &steps.collect::<String>());
            }
        }
        circles
    }

    fn graph(&self) -> Graph<'_> {
        let mut graph = Graph::new();
        for (path, module) in &self.0 {
            let edges = graph.entry(&module.file).or_default();
            for import in &module.source.imports {
                let Some(origin) = self.resolve(path, &import.path, MOST_REEXPORTS) else { continue };
                // Whoever takes such a name is led on to the file that defines it.
                let only_lists = import.is_public && (origin.starts_with(path) || module.file.ends_with("mod.rs"));
                if origin != *path && !only_lists {
                    edges.insert(&self.0[&origin].file, &import.name);
                }
            }
        }
        graph
    }

    /// The module that `path`, written in the module `from`, names or is defined in. None if that is in another crate.
    fn resolve(&self, from: &Path, path: &[String], reexports: usize) -> Option<Path> {
        let mut module = from.clone();
        for segment in path {
            match segment.as_str() {
                "crate" => module.clear(),
                "super" => module.truncate(module.len().saturating_sub(1)),
                "self" => {}
                name => {
                    module = self.look_up(&module, name, reexports)?;
                    // The rest of the path is a variant of this enum.
                    if name.starts_with(char::is_uppercase) {
                        break;
                    }
                }
            }
        }
        Some(module)
    }

    fn look_up(&self, module: &Path, name: &str, reexports: usize) -> Option<Path> {
        let source = &self.0[module].source;
        if source.children.iter().any(|child| child == name) {
            return Some(child_of(module, name));
        }
        if source.definitions.iter().any(|defined| defined == name) {
            return Some(module.clone());
        }
        let reexports = reexports.checked_sub(1)?;
        if let Some(import) = source.imports.iter().find(|import| import.name == name) {
            return self.resolve(module, &import.path, reexports);
        }
        let mut globs = source.imports.iter().filter(|import| import.name == "*");
        globs.find_map(|glob| self.look_up(&self.resolve(module, &glob.path, reexports)?, name, reexports))
    }
}

fn child_of(parent: &Path, name: &str) -> Path {
    [parent.as_slice(), &[name.to_owned()]].concat()
}

/// The files on the way, with `start` at both ends.
fn shortest_circle<'a>(graph: &Graph<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let mut reached = BTreeSet::new();
    let mut ways = VecDeque::from([vec![start]]);
    while let Some(way) = ways.pop_front() {
        for &next in graph[way[way.len() - 1]].keys() {
            let longer = [way.as_slice(), &[next]].concat();
            if next == start {
                return Some(longer);
            }
            if reached.insert(next) {
                ways.push_back(longer);
            }
        }
    }
    None
}
