//! Asks all members of a g-node something. An `Explore` spreads from member to member as a wave, and each sends back one
//! `Echo`, summed over all those that it was the first to reach.
//!
//! The wave follows arcs and not the map, so it is right even while two g-nodes claim one position.

use qspn_core::{
    Time,
    map::Neighbour,
    parts::SeenSet,
    wire::{Echo, Explore, SignalBody},
};
use qspn_hier::IdentityId;
use tracing::debug;

use super::{
    context::{IdentityContext, Task, exchange_table},
    dismissal::Dismissal,
};
use crate::limits::Limit;

/// A survey's result cannot be relied on, and its starter should try again later.
const CONTENDED: Echo = Echo { met: false, neighbours: 0, cut_short: false, contended: true, host: None };

/// One survey, as it passes through this identity.
struct Wave {
    explore: Explore,
    /// Who gets our echo. `None` if we started the survey.
    parent: Option<Neighbour>,
    /// The peers whose echoes have yet to come. Empty once ours has gone.
    waiting: Vec<IdentityId>,
    /// The sum so far.
    echo: Echo,
}

pub(super) struct Surveys {
    waves: SeenSet<u64, Wave>,
}

impl Surveys {
    pub fn new() -> Self {
        Self { waves: exchange_table() }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.waves.deadline()
    }

    pub fn expire(&mut self, now: Time) {
        self.waves.expire(now);
    }

    pub fn start(
        &mut self,
        cx: &mut IdentityContext,
        dismissal: &mut Dismissal,
        token: u64,
        explore: Explore,
        via: Option<Neighbour>,
    ) {
        let next = match via {
            Some(peer) => vec![peer],
            None => cx.neighbourhood.peers_inside(explore.level),
        };
        self.spread(cx, dismissal, token, explore, None, next);
    }

    pub fn receive_explore(
        &mut self,
        cx: &mut IdentityContext,
        dismissal: &mut Dismissal,
        from: Neighbour,
        token: u64,
        explore: Explore,
    ) {
        // One connectivity identity must not leave on the strength of a path through another that is leaving too.
        let shuns_bridges = explore.without.is_some() && explore.sought.is_none();
        if (explore.without.is_some() && *cx.is_leaving) || (shuns_bridges && dismissal.may_leave(cx)) {
            return cx.signal(from, token, SignalBody::Echo(CONTENDED));
        }
        // We have been counted already, by the peer that reached us first, or must not be counted on.
        if self.waves.get(&token).is_some() || (shuns_bridges && cx.neighbourhood.is_bridge) {
            return cx.signal(from, token, SignalBody::Echo(Echo::default()));
        }
        let mut next = cx.neighbourhood.peers_inside(explore.level);
        next.retain(|peer| peer.id != from.id && Some(peer.id) != explore.without);
        self.spread(cx, dismissal, token, explore, Some(from), next);
    }

    /// Adds our own part to the survey, and passes it on to `next`.
    fn spread(
        &mut self,
        cx: &mut IdentityContext,
        dismissal: &mut Dismissal,
        token: u64,
        explore: Explore,
        parent: Option<Neighbour>,
        mut next: Vec<Neighbour>,
    ) {
        let here = &*cx.neighbourhood;
        let echo = Echo {
            met: explore.sought == Some(here.id) && explore.without.is_none(),
            neighbours: explore.without.is_some_and(|id| here.has_peer_inside(explore.level, id)).into(),
            cut_short: explore.hops_left == 0 && !next.is_empty(),
            contended: false,
            host: explore.block.and_then(|block| here.adjacent_host(&explore, block)),
        };
        if echo.cut_short {
            next.clear();
        }
        let waiting = next.iter().map(|peer| peer.id).collect();
        if !self.waves.insert(cx.now, token, Wave { explore, parent, waiting, echo }) {
            // With no echo the survey would hang, and with an empty one it would pass for complete.
            cx.limit_reached(Limit::Exchanges);
            return send_echo(cx, dismissal, token, explore, parent, CONTENDED);
        }
        for &peer in &next {
            cx.signal(peer, token, SignalBody::Explore(Explore { hops_left: explore.hops_left - 1, ..explore }));
        }
        if next.is_empty() {
            send_echo(cx, dismissal, token, explore, parent, echo);
        }
    }

    pub fn receive_echo(
        &mut self,
        cx: &mut IdentityContext,
        dismissal: &mut Dismissal,
        from: IdentityId,
        token: u64,
        echo: Echo,
    ) {
        let Some(wave) = self.waves.get_mut(&token).filter(|wave| wave.waiting.contains(&from)) else {
            return debug!("an echo from {from} is ignored: survey {token:x} does not wait for it");
        };
        wave.waiting.retain(|&id| id != from);
        let (sum, offered) = (wave.echo, echo.host.filter(|host| Some(host.block) == wave.explore.block));
        wave.echo = Echo {
            met: sum.met || echo.met,
            neighbours: sum.neighbours.saturating_add(echo.neighbours),
            cut_short: sum.cut_short || echo.cut_short,
            contended: sum.contended || echo.contended,
            host: cx.neighbourhood.best_host(&wave.explore, sum.host.into_iter().chain(offered)),
        };
        if wave.waiting.is_empty() {
            send_echo(cx, dismissal, token, wave.explore, wave.parent, wave.echo);
        }
    }

    /// Stops waiting for echoes from those that we no longer have an arc to.
    pub fn arcs_changed(&mut self, cx: &mut IdentityContext, dismissal: &mut Dismissal) {
        let mut lost = Vec::new();
        for (&token, wave) in self.waves.iter().filter(|(_, wave)| !wave.waiting.is_empty()) {
            let peers = cx.neighbourhood.peers_inside(wave.explore.level);
            let gone = wave.waiting.iter().filter(|&&id| peers.iter().all(|peer| peer.id != id));
            lost.extend(gone.map(|&id| (token, id)));
        }
        tiny_sort::unstable::sort(&mut lost);
        for (token, id) in lost {
            self.receive_echo(cx, dismissal, id, token, CONTENDED);
        }
    }
}

fn send_echo(
    cx: &mut IdentityContext,
    dismissal: &mut Dismissal,
    token: u64,
    explore: Explore,
    parent: Option<Neighbour>,
    echo: Echo,
) {
    let Some(parent) = parent else { return cx.tasks.push_back(Task::Surveyed { token, explore, echo }) };
    // An echo that counts a leaver's peers tells it that they are connected through us, so we have to stay.
    let is_reliable = echo.neighbours == 0 || dismissal.promise_to_stay(cx, explore.patience);
    let unreliable = if explore.sought.is_some() { Echo { met: true, ..echo } } else { CONTENDED };
    cx.signal(parent, token, SignalBody::Echo(if is_reliable { echo } else { unreliable }));
}
