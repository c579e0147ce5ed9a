//! What a source file declares and imports, tests left out. This reads just enough Rust for that, which saves a parser.

/// Names that were written with `::` between them.
pub type Path = Vec<String>;

/// One leaf of a `use` tree.
pub struct Import {
    pub path: Path,
    /// The name that it goes by here, or `*`.
    pub name: String,
    pub is_public: bool,
}

#[derive(Default)]
pub struct Source {
    /// The modules that have files of their own.
    pub children: Vec<String>,
    pub definitions: Vec<String>,
    pub imports: Vec<Import>,
}

impl Source {
    pub fn parse(text: &str) -> Self {
        let mut source = Self::default();
        let tokens = tokens(text);
        let mut rest = &tokens[..];
        let mut depth = 0;
        while !rest.is_empty() {
            let length = match rest {
                ["#", "[", "cfg", "(", "test", ..] | ["#", "[", "cfg", "(", "all", "(", "test", ..] => {
                    item_length(rest)
                }
                // Its file belongs to another crate, and is checked there.
                ["#", "[", "path", ..] => item_length(rest),
                ["use", tree @ ..] => 1 + source.add_imports(tree, Path::new(), false),
                ["pub", "use", tree @ ..] => 2 + source.add_imports(tree, Path::new(), true),
                ["pub", "(", _, ")", "use", tree @ ..] => 5 + source.add_imports(tree, Path::new(), true),
                ["mod", name, ";", ..] => {
                    source.children.push((*name).to_owned());
                    1
                }
                ["struct" | "enum" | "trait" | "type" | "fn" | "const" | "static", name, ..] if depth == 0 => {
                    source.definitions.push((*name).to_owned());
                    1
                }
                _ => {
                    depth += nesting(rest[0]);
                    1
                }
            };
            rest = &rest[length..];
        }
        source
    }

    /// Adds the `use` tree that `tokens` start with, and returns its length.
    fn add_imports(&mut self, tokens: &[&str], mut path: Path, is_public: bool) -> usize {
        let mut alias = None;
        let mut at = 0;
        loop {
            match tokens[at] {
                ";" | "," | "}" => break,
                "{" => {
                    while tokens[at] != "}" {
                        at += 1;
                        at += self.add_imports(&tokens[at..], path.clone(), is_public);
                    }
                    return at + 1;
                }
                "as" => {
                    at += 1;
                    alias = Some(tokens[at].to_owned());
                }
                ":" => {}
                "self" if !path.is_empty() => {}
                segment => path.push(segment.to_owned()),
            }
            at += 1;
        }
        // Nothing stands between a trailing comma and its brace.
        if at > 0 {
            let name = alias.unwrap_or_else(|| path[path.len() - 1].clone());
            path.retain(|segment| segment != "*");
            self.imports.push(Import { path, name, is_public });
        }
        at
    }
}

fn nesting(token: &str) -> i32 {
    match token {
        "{" | "(" | "[" => 1,
        "}" | ")" | "]" => -1,
        _ => 0,
    }
}

/// How many tokens the first item, field or variant has, with its attributes.
fn item_length(tokens: &[&str]) -> usize {
    let mut depth = 0;
    for (at, token) in tokens.iter().enumerate() {
        depth += nesting(token);
        match (depth, *token) {
            (-1, _) => return at,
            (0, ";" | "}") => return at + 1,
            _ => {}
        }
    }
    tokens.len()
}

/// Words and single marks, without comments and literal text.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let length = comment_or_literal_length(text).unwrap_or_else(|| {
            let word = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
            let length = word.max(first.len_utf8());
            if !first.is_whitespace() {
                tokens.push(&text[..length]);
            }
            length
        });
        text = &text[length..];
    }
    tokens
}

fn comment_or_literal_length(text: &str) -> Option<usize> {
    let through = |start: usize, end: &str| text[start..].find(end).map(|at| start + at + end.len());
    match text.as_bytes() {
        [b'/', b'/', ..] => through(2, "\n"),
        [b'/', b'*', ..] => through(2, "*/"),
        [b'r', b'"', ..] | [b'b', b'r', b'"', ..] => through(text.find('"')? + 1, "\""),
        [b'r', b'#', b'"' | b'#', ..] | [b'b', b'r', b'#', ..] => {
            let (first_hash, quote) = (text.find('#')?, text.find('"')?);
            through(quote + 1, &format!("\"{}", &text[first_hash..quote]))
        }
        [b'\'', b'\\', ..] => through(3, "'"),
        [b'\'', _, b'\'', ..] => Some(3),
        bytes @ [b'"', ..] => {
            let mut at = 1;
            while *bytes.get(at)? != b'"' {
                at += if bytes[at] == b'\\' { 2 } else { 1 };
            }
            Some(at + 1)
        }
        _ => None,
    }
}
