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
        self.lost.retain(|(_, lost, _)| !neighbour.replaces(lost));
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
