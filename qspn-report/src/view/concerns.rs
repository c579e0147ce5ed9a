//! Puts what is wrong with a mesh into sentences.

use super::{
    mesh::{Concern, MeshView},
    router::{RouterState, RouterView},
};

/// How many routers a sentence names.
const NAMED: usize = 8;

fn some_of<'a>(routers: impl Iterator<Item = &'a RouterView>) -> Option<String> {
    let labels = Vec::from_iter(routers.map(RouterView::label));
    let more = labels.len().saturating_sub(NAMED);
    let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
    (!labels.is_empty()).then(|| labels[..labels.len() - more].join(", ") + &rest)
}

fn span(seconds: u32) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        _ => format!("{} h", seconds / 3600),
    }
}

pub(super) fn of(mesh: &MeshView) -> Vec<Concern> {
    let by_id = mesh.routers_by_id();
    let label = |id: &str| by_id.get(id).map_or("", |router| router.label());
    let mut concerns = Vec::new();
    let mut add = |kind, router: Option<&String>, text| concerns.push(Concern { kind, router: router.cloned(), text });
    for router @ RouterView { id, .. } in &mesh.routers {
        if let Some(seconds) = router.missing_s {
            let links = mesh.lost_links.iter().filter(|link| link.target == *id);
            let beside = some_of(links.filter_map(|link| by_id.get(link.source.as_str()).copied())).unwrap_or_default();
            add("missing", Some(id), format!("{} was last heard {} ago, by {beside}", router.label(), span(seconds)));
        } else if router.state == RouterState::Missing {
            add("missing", Some(id), format!("{} has just stopped answering", router.label()));
        }
        for problem in &router.problems {
            add("problem", Some(id), format!("{}: {}", router.label(), problem.words()));
        }
        if let Some((original, _)) = id.split_once('-') {
            let cure = "remove state.json on one of them, and restart it";
            add("clone", Some(id), format!("{} has the same id as {}: {cure}", router.label(), label(original)));
        }
    }
    for link in mesh.links.iter().filter(|link| link.is_bad()) {
        let (there, back) = (100.0 * link.loss, 100.0 * link.loss_back);
        let fault = match link.suspect {
            true => "has stopped answering".into(),
            false => format!("loses {there:.0}% there and {back:.0}% back"),
        };
        add("bad_link", Some(&link.source), format!("{} to {} {fault}", label(&link.source), label(&link.target)));
    }
    let is_present = |id: &str| by_id.get(id).is_some_and(|router| router.state != RouterState::Missing);
    for link in mesh.lost_links.iter().filter(|link| is_present(&link.target)) {
        let (source, target) = (label(&link.source), label(&link.target));
        add("lost_link", Some(&link.source), format!("{source} to {target} went down {} ago", span(link.ago_s)));
    }
    for reason in distinct(mesh.routers.iter().filter_map(|router| router.reason.clone())) {
        let silent = some_of(mesh.routers.iter().filter(|router| router.reason.as_ref() == Some(&reason)));
        add("no_report", None, format!("{}: {reason}", silent.unwrap_or_default()));
    }
    for unseen in &mesh.unseen {
        add("no_report", None, format!("nobody answers in g-node {}, of about {} routers", unseen.gnode, unseen.nodes));
    }
    if !mesh.complete {
        add("incomplete", None, "the mesh is too large to be shown whole".into());
    }
    if let Some(text) = versions(&mesh.routers) {
        add("versions", None, text);
    }
    for text in keys(&mesh.routers) {
        add("key", None, text);
    }
    concerns
}

fn distinct(texts: impl Iterator<Item = String>) -> Vec<String> {
    let mut texts = Vec::from_iter(texts);
    tiny_sort::unstable::sort(&mut texts);
    texts.dedup();
    texts
}

fn versions(routers: &[RouterView]) -> Option<String> {
    let version = |router: &RouterView| match (router.release?, &router.version) {
        (release, Some(version)) => Some(format!("release {release} ({version})")),
        (release, None) => Some(format!("release {release}")),
    };
    let all = distinct(routers.iter().filter_map(version));
    let users = |it: &String| some_of(routers.iter().filter(|router| version(router).as_ref() == Some(it)));
    let groups = all.iter().take(NAMED).map(|it| format!("{it} on {}", users(it).unwrap_or_default()));
    (all.len() > 1).then(|| Vec::from_iter(groups).join("; "))
}

/// While a key is changed, a router has the new one second. While a mesh is being closed, some have none.
fn keys(routers: &[RouterView]) -> Vec<String> {
    let reporters = || routers.iter().filter(|router| router.version.is_some());
    let mut new_keys = distinct(reporters().filter_map(|router| router.keys.get(1).cloned()));
    if new_keys.is_empty() {
        new_keys = distinct(reporters().filter_map(|router| router.keys.first().cloned()));
    }
    let lack = |key: &String| {
        let lacking = some_of(reporters().filter(|router| !router.keys.contains(key)))?;
        Some(format!("the key {key} is still missing on {lacking}"))
    };
    new_keys.iter().take(NAMED).filter_map(lack).collect()
}
