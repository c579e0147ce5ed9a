//! Keeps the prefix router informed of the system's identities, arcs and messages, and carries out what it yields.

use qspn_core::{link::LinkKey, table::Reshape, wire::Features};
use qspn_hier::IdentityId;
use qspn_prefix::{PrefixInput, PrefixOutput, PrefixRouter};

use super::{context::SystemContext, machine::System};
use crate::{limits::Limit, notice::Notice};

impl System {
    /// The first input starts the router. Until then we neither route prefixes nor say that we could.
    pub(super) fn configure_prefixes(&mut self, cx: &mut SystemContext, input: PrefixInput) {
        if self.prefixes.is_none() {
            let mut router = PrefixRouter::new(self.plan);
            router.set_delay(self.neighbour_delay());
            for member in self.identities.members() {
                router.add_identity(member.id(), member.address);
            }
            self.prefixes = Some(Box::new(router));
            self.rosters.announce_support(&self.neighbours, Features::PREFIXES);
            // Any digests that came before were dropped. An exchange of full ETPs brings them again.
            for link in Vec::from_iter(self.neighbours.remote().map(|(link, _)| link).chain([LinkKey::LOCAL])) {
                self.update_prefix_arcs(cx, link);
                self.exchange_full_etps(cx, link);
            }
        }
        self.with_prefixes(cx, |router, cx, out| router.handle(cx.now, input, out));
    }

    pub(super) fn with_prefixes(
        &mut self,
        cx: &mut SystemContext,
        work: impl FnOnce(&mut PrefixRouter, &SystemContext, &mut dyn FnMut(PrefixOutput)),
    ) {
        let Some(router) = &mut self.prefixes else { return };
        let mut outputs = Vec::new();
        work(router, cx, &mut |output| outputs.push(output));
        for output in outputs {
            match output {
                PrefixOutput::Send(port, message) => cx.send(port, message),
                PrefixOutput::Routes(routes) => cx.notice(Notice::PrefixRoutes(routes)),
                PrefixOutput::Activated => {
                    for member in self.identities.members() {
                        report_offers(cx, member.id());
                    }
                }
                PrefixOutput::TooManyAnnounced => self.counters.limit_reached(cx, Limit::Announced),
                PrefixOutput::TooManyHeard => self.counters.limit_reached(cx, Limit::Prefixes),
            }
        }
    }

    pub(super) fn wake_prefixes(&mut self, cx: &mut SystemContext) {
        self.with_prefixes(cx, |router, cx, out| router.wake(cx.now, out));
        let now = cx.now;
        for change in self.prefixes.iter_mut().flat_map(|router| router.take_gateway_changes(now)) {
            cx.notice(Notice::Gateway(Box::new(change)));
        }
    }

    pub(super) fn update_prefix_identities(&mut self, cx: &mut SystemContext, reshapes: &[Reshape]) {
        let Some(router) = &mut self.prefixes else { return };
        for reshape in reshapes {
            match *reshape {
                Reshape::Add(id, address, _) => {
                    router.add_identity(id, address);
                    if router.is_active() {
                        report_offers(cx, id);
                    }
                }
                Reshape::Remove(id) => router.remove_identity(cx.now, id),
                _ => {}
            }
        }
        for member in self.identities.members().filter(|member| member.retiring && !member.ready) {
            router.drain_identity(cx.now, member.id());
        }
    }

    pub(super) fn update_prefix_arcs(&mut self, cx: &SystemContext, link: LinkKey) {
        let (Some(router), Some(adjacency)) = (&mut self.prefixes, self.neighbours.get(link)) else { return };
        for own in self.identities.members().map(|member| member.id()) {
            let peers = adjacency.members().iter().filter(|peer| adjacency.has_arc(own, peer.id()));
            router.set_arcs(cx.now, own, link, peers.map(|peer| (peer.id(), peer.address)));
        }
    }
}

fn report_offers(cx: &mut SystemContext, id: IdentityId) {
    cx.out.push(crate::Effect::Map(id, qspn_core::map::Input::ReportOffers.into()));
}
