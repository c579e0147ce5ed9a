//! A round: chooses afresh for the destinations that changed, and yields the results.

use qspn_hier::Summary;

use super::{
    Forwarding, MapOutput, Sibling, View,
    arcs::Arcs,
    destination::{Choice, Conditions, Reselection},
    listeners::PathChange,
    machine::Map,
};
use crate::{
    Time,
    parts::bases::{HELLO_INTERVAL, MESH_ROUND_TRIP},
};

impl Map {
    pub(super) fn run_round(&mut self, now: Time, out: &mut impl FnMut(MapOutput)) {
        let is_first = self.last_round.is_none();
        self.last_round = Some(now);
        self.next_round.cancel();
        self.dead_arcs.expire(now);
        self.mark_raised(now);
        let round_trip = self.arcs.iter().map(|arc| arc.round_trip).max().unwrap_or_default();
        let conditions = Conditions {
            now,
            arcs: &self.arcs,
            dead_arcs: &self.dead_arcs,
            authenticator: self.authenticator.as_deref(),
            // A hold-down lasts longer by this, and one very slow link must not stall all repairs.
            round_trip: round_trip.max(self.longest_delay()).min(MESH_ROUND_TRIP / 2),
            max_paths: self.max_paths,
            token: self.token.saturating_add(1),
        };

        // Any change may have made a connectivity identity needless. It checks that when it gets a view.
        let may_be_needless = !self.dirty.is_empty() && self.address.virtual_level().is_some();
        let (mut changes, mut routes, mut siblings, mut raises) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        if let Some(changed) = &mut self.changed_offers {
            changed.extend(&self.dirty);
        }
        for gnode in std::mem::take(&mut self.dirty) {
            let Some(destination) = self.destinations.get_mut(&gnode) else { continue };
            let Reselection { previous, revisit } = destination.choose(gnode, &conditions);
            raises.extend(destination.raise.as_ref().filter(|it| it.token == conditions.token).map(|_| gnode));
            if let Some(at) = revisit {
                self.revisits.add((at, gnode));
            }
            let (old, new) = (previous.as_ref(), destination.choice.as_ref());
            if differ(old, new, |it| (it.advertisement.cost, &it.first_hops, &it.weights)) {
                routes.push((gnode, new.map(|choice| forwarding(choice, &self.arcs))));
            }
            if differ(old, new, |it| (it.advertisement.first, it.advertisement.summary(), &it.rivalry)) {
                siblings.push((gnode, new.map(|choice| sibling(choice, &self.arcs))));
            }
            if differ(old, new, |it| &it.advertisement) {
                let [old, new] = [old, new].map(|choice| choice.map(|choice| choice.advertisement.to_path()));
                changes.push(PathChange { gnode, old, new, was_delayed: false });
            }
            if destination.is_empty() {
                self.destinations.remove(&gnode);
            }
        }
        self.note_raises(now, raises);
        self.update_own_summaries(&changes);
        let known_own = self.publish_own_summaries(now);
        self.is_count_unpublished = self.published != self.own;
        self.sign(&mut changes);
        // Routes go first, since the peers act on what we say of them.
        if is_first || !routes.is_empty() {
            out(MapOutput::Routes(routes));
        }
        self.send_etps(now, &changes, &known_own, out);
        if is_first || may_be_needless || !siblings.is_empty() {
            out(MapOutput::View(View { own: self.own.clone(), changes: siblings }));
        }
    }

    /// Each of our g-nodes is made of the one below it and that one's siblings.
    fn update_own_summaries(&mut self, changes: &[PathChange]) {
        for PathChange { gnode, old, new, .. } in changes {
            let [old, new] = [old, new].map(|path| path.as_ref().map(|path| path.summary));
            self.siblings[usize::from(gnode.level())].replace(old, new);
        }
        for (level, siblings) in self.siblings.iter().enumerate() {
            self.own[level + 1] = self.own[level].with(siblings.total());
        }
    }

    /// Brings `published` up to date, and returns what it was.
    ///
    /// A g-node's node count goes to all of its parent, so a change in that alone waits. A new fingerprint never does.
    fn publish_own_summaries(&mut self, now: Time) -> Vec<Summary> {
        let previous = std::mem::replace(&mut self.published, self.own.clone());
        if now >= self.next_count && previous != self.own {
            self.next_count = now + HELLO_INTERVAL;
            return previous;
        }
        for (new, old) in self.published.iter_mut().zip(&previous) {
            if new.fingerprint == old.fingerprint {
                *new = *old;
            }
        }
        previous
    }
}

fn differ<'a, K: PartialEq>(old: Option<&'a Choice>, new: Option<&'a Choice>, part: impl Fn(&'a Choice) -> K) -> bool {
    old.map(&part) != new.map(&part)
}

fn forwarding(choice: &Choice, arcs: &Arcs) -> Forwarding {
    let used = choice.first_hops.iter().enumerate();
    let used = used.flat_map(|(index, hop)| std::iter::repeat_n(&arcs[hop.slot], choice.weights.get(index).into()));
    let gateways = used.filter_map(|arc| Some((arc.next_hop()?, arc.peer))).collect();
    Forwarding { cost: choice.advertisement.cost, gateways }
}

fn sibling(choice: &Choice, arcs: &Arcs) -> Sibling {
    Sibling {
        via: arcs[choice.slot].neighbour(),
        summary: choice.advertisement.summary(),
        rivalry: choice.rivalry.clone(),
    }
}
