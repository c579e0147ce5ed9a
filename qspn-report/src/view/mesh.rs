//! The whole mesh.

use qspn_hier::Plan;
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::router::{LinkView, RouterView};
use crate::summary::Summary;

#[derive(Clone, Debug, Default, Serialize)]
pub struct MeshView {
    /// The id of the router that has asked.
    pub asker: String,
    /// What is wrong, the worst first.
    pub concerns: Vec<Concern>,
    /// The worst first, and then by name.
    pub routers: Vec<RouterView>,
    /// Those that are up, the worst first.
    pub links: Vec<LinkView>,
    pub lost_links: Vec<LostLinkView>,
    pub unseen: Vec<UnseenGnode>,
    /// False if the walk has stopped at its limit.
    pub complete: bool,
}

impl MeshView {
    /// What one report tells: its router first, and then the neighbours, with no reports of their own.
    pub fn around(plan: &Plan, summary: &Summary) -> Self {
        let mut routers = vec![RouterView::of(plan, summary)];
        routers
            .extend(summary.links.iter().map(|link| RouterView::bare(plan, Some(link.id), link.address, &link.name)));
        routers.extend(summary.lost.iter().map(|lost| RouterView::bare(plan, Some(lost.id), None, &lost.name)));
        let asker = routers[0].id.clone();
        let lost = summary.lost.iter().zip(&routers[1 + summary.links.len()..]);
        let lost = lost.map(|(it, to)| LostLinkView { source: asker.clone(), target: to.id.clone(), ago_s: it.ago_s });
        let links = summary.links.iter().map(|link| LinkView::of(summary, link)).collect();
        Self { lost_links: lost.collect(), links, asker, routers, ..Self::default() }
    }

    pub fn routers_by_id(&self) -> FxHashMap<&str, &RouterView> {
        self.routers.iter().map(|router| (router.id.as_str(), router)).collect()
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Concern {
    pub kind: &'static str,
    /// The id of the router to look at.
    pub router: Option<String>,
    pub text: String,
}

/// A link that has gone down within the last day.
#[derive(Clone, Debug, Serialize)]
pub struct LostLinkView {
    pub source: String,
    pub target: String,
    pub ago_s: u32,
}

/// A g-node that is in a map, and in which no router gave a report.
#[derive(Clone, Debug, Serialize)]
pub struct UnseenGnode {
    pub gnode: String,
    pub nodes: u32,
}
