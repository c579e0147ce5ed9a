//! Remembers the links that have gone down, so that a dead router shows as missing and does not just vanish.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{Time, kernel::NextHop, link::LinkKey};
use qspn_hier::Address;

use crate::{summary::LostLink, wire::Text};

const MEMORY: Duration = Duration::from_secs(86_400);
const MAX_LOST: usize = 64;

#[derive(Clone, Copy)]
struct Neighbour {
    id: u64,
    address: Option<Address>,
    hop: NextHop,
}

impl Neighbour {
    /// Whether it is the same router on the same interface, or another in its place.
    fn replaces(&self, other: &Self) -> bool {
        self.hop == other.hop || (self.id, self.hop.port) == (other.id, other.hop.port)
    }
}

#[derive(Default)]
pub(super) struct LostLinks {
    up: LiteMap<LinkKey, Neighbour>,
    /// The oldest first.
    lost: Vec<(Time, Neighbour, Option<Text>)>,
}

impl LostLinks {
    pub fn note_up(&mut self, link: LinkKey, id: u64, address: Option<Address>, hop: NextHop) {
        let neighbour = Neighbour { id, address, hop };
        let is_replacement = self.up.values().chain(self.lost.iter().map(|it| &it.1)).any(|it| neighbour.replaces(it));
        if is_replacement {
            self.lost.retain(|(_, lost, _)| !neighbour.replaces(lost));
        } else if let Some(latest) = self.lost.iter().rposition(|(_, it, _)| (it.id, it.hop.via) == (id, hop.via)) {
            // An interface that has been down comes back as another port.
            self.lost.remove(latest);
        }
        self.up.insert(link, neighbour);
    }

    pub fn note_down(&mut self, now: Time, link: LinkKey, name: Option<Text>) {
        // A neighbour that has restarted has its new link already.
        let Some(lost) = self.up.remove(&link).filter(|lost| !self.up.values().any(|it| it.replaces(lost))) else {
            return;
        };
        if self.lost.len() == MAX_LOST {
            self.lost.remove(0);
        }
        self.lost.push((now, lost, name));
    }

    pub fn report(&self, now: Time) -> Vec<LostLink> {
        let recent = self.lost.iter().filter(|(at, ..)| now - *at < MEMORY).cloned();
        let describe = |(at, Neighbour { id, address, .. }, name): (Time, _, _)| LostLink {
            id,
            address,
            name,
            ago_s: (now - at).as_secs() as u32,
        };
        recent.map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use qspn_core::{Endpoint, PortId};

    use super::*;

    #[test]
    fn a_link_that_returns_on_a_new_port_is_no_longer_lost() {
        let key = |port| LinkKey { port: PortId(port), ..LinkKey::LOCAL };
        let up = |links: &mut LostLinks, port, mac| {
            links.note_up(key(port), 7, None, NextHop { port: PortId(port), via: Endpoint::Mac([mac; 6]) });
            links.report(Time::ZERO).len()
        };
        // Two VLANs, which have one hardware address.
        let mut links = LostLinks::default();
        assert_eq!([up(&mut links, 1, 1), up(&mut links, 2, 1)], [0, 0]);
        links.note_down(Time::ZERO, key(1), None);
        links.note_down(Time::ZERO, key(2), None);
        assert_eq!(up(&mut links, 3, 2), 2, "a link to another of its interfaces");
        assert_eq!([up(&mut links, 4, 1), up(&mut links, 4, 1)], [1, 1], "one returns, and is noted again");
        assert_eq!(up(&mut links, 5, 1), 0);
    }
}
