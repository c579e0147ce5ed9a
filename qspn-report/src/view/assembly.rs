//! Puts the routers' reports together into one mesh.
//!
//! A router is known by its id, but clones share one, and by its address, but that may change during a walk. So a
//! neighbour is the reporter that has both, or else any reporter with its id.

use qspn_core::wire::overlay::MAX_TRAIL;
use qspn_hier::{Address, Level, Plan};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    concerns,
    mesh::{LostLinkView, MeshView, UnseenGnode},
    router::{LinkView, RouterState, RouterView},
};
use crate::{question::Failure, summary::Summary};

/// What a walk has found.
#[derive(Default)]
pub(crate) struct Findings {
    /// The asker's first.
    pub summaries: Vec<Summary>,
    pub failures: Vec<(Address, Failure)>,
    /// Those that no link led into, with their levels and their numbers of nodes.
    pub gnodes: Vec<(Address, Level, u32)>,
    pub is_cut_short: bool,
}

/// The reporters come first, in the order of their summaries.
#[derive(Default)]
struct Routers {
    views: Vec<RouterView>,
    by_id: FxHashMap<u64, usize>,
    by_address: FxHashMap<Address, (u64, usize)>,
}

impl Routers {
    fn add(&mut self, id: u64, address: Option<Address>, mut view: RouterView) -> usize {
        let index = self.views.len();
        if *self.by_id.entry(id).or_insert(index) != index {
            view.id += &format!("-{index}");
        }
        if let Some(address) = address {
            self.by_address.entry(address).or_insert((id, index));
        }
        self.views.push(view);
        index
    }

    fn find(&self, id: u64, address: Option<Address>) -> Option<usize> {
        let there = address.and_then(|address| self.by_address.get(&address)).filter(|found| found.0 == id);
        there.map(|found| found.1).or(self.by_id.get(&id).copied())
    }
}

impl MeshView {
    pub(crate) fn new(plan: &Plan, findings: Findings) -> Self {
        let (summaries, mut routers) = (&findings.summaries, Routers::default());
        for summary in summaries {
            routers.add(summary.id, summary.address, RouterView::of(plan, summary));
        }
        let links = links(plan, &findings, &mut routers);
        for &(address, failure) in findings.failures.iter().filter(|it| !routers.by_address.contains_key(&it.0)) {
            let bare = RouterView::bare(plan, None, Some(address), &None);
            routers.views.push(RouterView { reason: Some(failure.to_string()), ..bare });
        }
        mark_silent(&links, &mut routers.views[summaries.len()..]);
        let lost_links = lost_links(plan, summaries, &mut routers);
        for index in 0..summaries.len() {
            add_gateways(summaries, &mut routers, index);
        }
        let is_seen = |&(gnode, level, nodes): &(Address, Level, u32)| {
            let known = routers.by_address.keys().filter(|address| address.shares(&gnode, level)).count();
            known >= nodes as usize || summaries.iter().flat_map(|it| it.address).any(|it| it.shares(&gnode, level))
        };
        let unseen = findings.gnodes.iter().filter(|gnode| !is_seen(gnode));
        let unseen = unseen.map(|&(gnode, level, nodes)| UnseenGnode { gnode: gnode.label(level), nodes }).collect();
        let mut mesh = Self {
            asker: routers.views.first().map(|own| own.id.clone()).unwrap_or_default(),
            concerns: Vec::new(),
            routers: routers.views,
            links,
            lost_links,
            unseen,
            complete: !findings.is_cut_short,
        };
        tiny_sort::stable::sort_by(&mut mesh.routers, |a, b| (a.state, a.label()).cmp(&(b.state, b.label())));
        let badness = |link: &LinkView| f64::from(link.suspect) + link.loss.max(link.loss_back);
        tiny_sort::stable::sort_by(&mut mesh.links, |a, b| badness(b).total_cmp(&badness(a)));
        mesh.concerns = concerns::of(&mesh);
        mesh
    }
}

/// Each link once. It adds the neighbours that gave no report.
fn links(plan: &Plan, findings: &Findings, routers: &mut Routers) -> Vec<LinkView> {
    let (mut links, mut by_ends) = (Vec::<LinkView>::new(), FxHashMap::<_, usize>::default());
    for (source, summary) in findings.summaries.iter().enumerate() {
        for link in &summary.links {
            let target = routers.find(link.id, link.address).unwrap_or_else(|| {
                let failure = findings.failures.iter().find(|failure| Some(failure.0) == link.address);
                let unasked = if link.address.is_some() { Failure::NotAsked } else { Failure::NoAddress };
                routers.add(link.id, link.address, RouterView::behind(plan, link, failure.map_or(unasked, |it| it.1)))
            });
            let [source_id, target_id] = [source, target].map(|index| routers.views[index].id.clone());
            let view = LinkView { source: source_id, target: target_id, ..LinkView::of(summary, link) };
            let (near, far) = ((source, link.ports.0), (target, link.ports.1));
            if let Some(&other_end) = by_ends.get(&(far, near)) {
                links[other_end].add_other_end(view);
            } else if source != target && !by_ends.contains_key(&(near, far)) {
                by_ends.insert((near, far), links.len());
                links.push(view);
            }
        }
    }
    links
}

/// A router is missing already if it does not answer, and its links are about to be given up.
fn mark_silent(links: &[LinkView], without_reports: &mut [RouterView]) {
    let silences = [Failure::Unreachable, Failure::NoAnswer].map(|failure| Some(failure.to_string()));
    for router in without_reports.iter_mut().filter(|router| silences.contains(&router.reason)) {
        let mut own = links.iter().filter(|link| link.target == router.id).peekable();
        if own.peek().is_some() && own.all(|link| link.suspect) {
            (router.state, router.reason) = (RouterState::Missing, None);
        }
    }
}

/// It adds the routers that are missing: those that some have lost, and none has.
fn lost_links(plan: &Plan, summaries: &[Summary], routers: &mut Routers) -> Vec<LostLinkView> {
    let (mut links, mut pairs) = (Vec::new(), FxHashSet::default());
    for (source, summary) in summaries.iter().enumerate() {
        for lost in &summary.lost {
            let missing = RouterView::bare(plan, Some(lost.id), lost.address, &lost.name);
            // A map may have shown its address, behind a router that gives no report.
            let is_in_a_map = |it: &RouterView| it.address.as_ref() == Some(&it.id) && it.address == missing.address;
            let known = routers.find(lost.id, lost.address).or_else(|| routers.views.iter().position(is_in_a_map));
            let target = known.unwrap_or_else(|| {
                routers.add(lost.id, None, RouterView { state: RouterState::Missing, ..missing.clone() })
            });
            let view = &mut routers.views[target];
            if view.state == RouterState::Missing {
                view.missing_s = Some(view.missing_s.map_or(lost.ago_s, |other| other.min(lost.ago_s)));
                view.name = view.name.take().or(missing.name);
            }
            if source != target && pairs.insert((source.min(target), source.max(target))) {
                let [source, target] = [source, target].map(|index| routers.views[index].id.clone());
                links.push(LostLinkView { source, target, ago_s: lost.ago_s });
            }
        }
    }
    links
}

/// Follows a router's default routes from report to report, since each relay chooses for itself.
fn add_gateways(summaries: &[Summary], routers: &mut Routers, start: usize) {
    for (slot, exit) in summaries[start].exits.iter().take(2).enumerate() {
        let next = |&index: &usize| {
            let summary = summaries.get(index)?;
            let link = summary.exits.iter().find(|it| it.is_ipv4 == exit.is_ipv4)?.link?;
            summary.links.get(usize::from(link)).and_then(|link| routers.find(link.id, link.address))
        };
        let is_gateway = |&index: &usize| {
            let mut prefixes = summaries.get(index).into_iter().flat_map(|summary| &summary.prefixes);
            prefixes.any(|it| it.0.length() == 0 && it.0.start().is_ipv4() == exit.is_ipv4)
        };
        let most = if exit.has_uplink { 1 } else { MAX_TRAIL };
        let gateway = std::iter::successors(Some(start), next).take(most).find(is_gateway);
        let gateway = gateway.map(|index| routers.views[index].id.clone());
        let view = &mut routers.views[start];
        view.gateway = view.gateway.take().or(gateway.clone());
        view.internet[slot].gateway = gateway;
    }
}
