//! Takes the host's private networks, public addresses and file names out of what others are told.
//!
//! An address in a text is hidden unless the mesh knows it anyway, so a new problem discloses none by oversight.

use std::net::{IpAddr, SocketAddr};

use ntkd_problems::HIDDEN;
use qspn_hier::{Plan, Prefix};

use crate::view::{LookupView, NamesView, NeighbourView, NextHopView, PrefixView, RouteView, Status};

pub(super) struct Privacy {
    pub plan: Plan,
    /// This router's own.
    pub announced: Vec<Prefix>,
}

impl Privacy {
    fn is_private(&self, word: &str) -> bool {
        let start = word.split('/').next().unwrap_or(word);
        let Ok(ip) = start.parse().or(start.parse().map(|it: SocketAddr| it.ip())) else { return false };
        let is_link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        // An address inside the mesh's range may be that of a clashing network of the host's.
        let is_mesh_range = self.plan.networks().any(|network| network.to_string() == word);
        let is_announced = self.announced.iter().any(|prefix| prefix.length() > 0 && prefix.contains(ip));
        !(is_link_local || ip.is_loopback() || ip.is_unspecified() || is_mesh_range || is_announced)
    }

    pub fn text(&self, text: &mut String) {
        let is_in_word = |it: char| it.is_ascii_alphanumeric() || ".:/".contains(it);
        let mut cleaned = String::new();
        for piece in text.split_inclusive(|it| !is_in_word(it)) {
            let word = piece.trim_end_matches(|it| !is_in_word(it));
            // An IPv6 address may itself end in colons, so the word is tried whole as well.
            let shorter = word.strip_suffix([':', '.']).unwrap_or(word);
            match [word, shorter].into_iter().find(|word| self.is_private(word)) {
                Some(address) => cleaned.extend([HIDDEN, &piece[address.len()..]]),
                None => cleaned += piece,
            }
        }
        *text = cleaned;
    }

    fn optional(&self, text: &mut Option<String>) {
        text.iter_mut().for_each(|text| self.text(text));
    }

    fn next_hops(&self, hops: &mut [NextHopView]) {
        hops.iter_mut().for_each(|hop| self.text(&mut hop.via));
    }

    pub fn prefix(&self, prefix: &mut PrefixView) {
        self.optional(&mut prefix.reason);
        self.next_hops(&mut prefix.next_hops);
    }

    pub fn route(&self, route: &mut RouteView) {
        route.paths.iter_mut().for_each(|path| self.optional(&mut path.via));
    }

    pub fn neighbour(&self, neighbour: &mut NeighbourView) {
        self.text(&mut neighbour.endpoint);
    }

    pub fn names(&self, names: &mut NamesView) {
        (names.key_file, names.dns) = (HIDDEN.into(), Vec::new());
    }

    pub fn lookup(&self, lookup: &mut LookupView) {
        lookup.route.iter_mut().for_each(|route| self.route(route));
        for outside in lookup.outside.iter_mut() {
            outside.prefix.iter_mut().chain(&mut outside.refused).for_each(|prefix| self.prefix(prefix));
        }
    }

    pub fn status(&self, status: &mut Status) {
        let details = status.problem_details.iter_mut().flat_map(|it| [&mut it.cause, &mut it.cure]);
        let blocking = status.neighbours_blocking_bridges.iter_mut().map(|it| &mut it.via);
        status.problems.iter_mut().chain(details).chain(blocking).for_each(|text| self.text(text));
        for interface in &mut status.interfaces {
            interface.peers.clear();
            self.optional(&mut interface.trouble);
        }
        for internet in &mut status.internet {
            internet.uplinks.iter_mut().for_each(|uplink| uplink.via = None);
            internet.gateway.iter_mut().for_each(|gateway| self.prefix(gateway));
        }
        self.next_hops(&mut status.neighbours_without_prefixes);
        self.next_hops(&mut status.neighbours_without_beats);
        self.next_hops(&mut status.neighbours_without_names);
        status.names.iter_mut().for_each(|names| self.names(names));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_that_the_mesh_knows_stay_in_a_text() {
        let announced = ["192.168.9.0/24", "0.0.0.0/0"].map(|it| it.parse().unwrap()).into();
        let cleaned = |text: &str| {
            let mut text = text.to_owned();
            Privacy { plan: Plan::default(), announced: Vec::clone(&announced) }.text(&mut text);
            text
        };
        let known =
            "fe80::1 on é0: 10.0.0.0/8, fd6e:746b::/32, 192.168.9.0/24, [::]:80, 127.0.0.1:53, node 1.2.3, add:";
        assert_eq!(cleaned(known), known);
        assert_eq!(
            cleaned(
                "10.1.0.1/24 (198.51.100.7:53), 203.0.113.1: [2001:db8::1]:80, 2001:db8::: 2001:db8::/32 `1.2.3.4.`"
            ),
            "# (#), #: [#]:80, #: # `#.`".replace('#', HIDDEN)
        );
    }
}
