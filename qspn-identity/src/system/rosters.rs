//! When the neighbours on each port are sent our roster, with our features, our request for theirs and our consent.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    PortId, Time,
    wire::{Consent, Features, Message, Roster, RosterRequest},
};

use super::{context::SystemContext, neighbours::Neighbours};
use crate::settings::Settings;

/// The least time between two rosters, unless the second tells of an identity that has come or gone.
const GAP: Duration = Duration::from_millis(5);

pub(super) struct RosterSender {
    /// The ports that are due one.
    due: LiteMap<PortId, ()>,
    last_sent: Time,
    /// What the driver has said of each port. One with no features has no entry.
    features: LiteMap<PortId, Features>,
    /// Those that hold on every port: the system's own, and those of its services.
    own_features: Features,
    service_features: Features,
}

impl RosterSender {
    pub fn new(now: Time, settings: &Settings) -> Self {
        let bridges = if settings.builds_bridges() { Features::BRIDGES } else { Features::NONE };
        Self {
            due: LiteMap::new(),
            last_sent: now,
            features: LiteMap::new(),
            own_features: Features::ROSTER_REQUESTS | Features::CONSENT | Features::OVERLAY | bridges,
            service_features: Features::NONE,
        }
    }

    pub fn schedule(&mut self, port: PortId) {
        self.due.insert(port, ());
    }

    pub fn schedule_all(&mut self, neighbours: &Neighbours) {
        for (link, _) in neighbours.remote() {
            self.schedule(link.port);
        }
    }

    pub fn set_service_features(&mut self, neighbours: &Neighbours, features: Features) {
        if std::mem::replace(&mut self.service_features, features) != features {
            self.schedule_all(neighbours);
        }
    }

    fn features_on(&self, port: PortId) -> Features {
        self.features.get(&port).copied().unwrap_or_default()
    }

    pub fn set_features(&mut self, port: PortId, features: Features) {
        if features != self.features_on(port) {
            self.features.insert(port, features);
            self.features.retain(|_, features| *features != Features::NONE);
            self.schedule(port);
        }
    }

    pub fn deadline(&self, lag: Duration) -> Option<Time> {
        (!self.due.is_empty()).then(|| self.last_sent + GAP + lag / 2)
    }

    pub fn send(&mut self, cx: &mut SystemContext, neighbours: &mut Neighbours, roster: &Roster, consent: Option<u64>) {
        self.last_sent = cx.now;
        for (port, ()) in std::mem::take(&mut self.due) {
            let everywhere = self.own_features | self.service_features;
            cx.send(
                port,
                Message::Features(self.features_on(port) | neighbours.avoidance().features_on(port) | everywhere),
            );
            let unheard = neighbours.take_unheard(port);
            let wants_reply = !unheard.is_empty();
            if wants_reply {
                cx.send(port, Message::RosterRequest(RosterRequest::new(unheard)));
            }
            cx.send(port, Message::Roster(Roster { wants_reply, ..roster.clone() }));
            if let Some(candidate) = consent {
                cx.send(port, Message::Consent(Consent::new(candidate)));
            }
        }
    }
}
