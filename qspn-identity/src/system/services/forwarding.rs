//! Runs the machine that tests this router's forwarding.

use qspn_core::{
    Time,
    kernel::NextHop,
    wire::{Features, overlay::ServiceNumber},
};
use qspn_forwarding::{Forwarding, Neighbour, Output, Surroundings};
use qspn_overlay::{Event, Overlay};

use super::service::{Change, Service, ServiceContext};
use crate::messages::{Input, ServiceData, SystemEvent};

const NUMBER: ServiceNumber = ServiceNumber::FORWARDING;

impl From<qspn_forwarding::Input> for Input {
    fn from(input: qspn_forwarding::Input) -> Self {
        Self::Service(NUMBER, ServiceData::new(input))
    }
}

pub(super) struct ForwardingService {
    /// Until the driver's first input we send no probes, since it has to make them.
    machine: Option<Box<Forwarding>>,
    seed: u64,
}

impl ForwardingService {
    pub fn new(seed: u64) -> Self {
        Self { machine: None, seed }
    }

    fn run(&mut self, cx: &mut ServiceContext, step: impl FnOnce(&mut Forwarding, &mut Surroundings)) {
        let (Some(machine), all) = (&mut self.machine, cx.neighbours) else { return };
        let neighbours = &|| {
            let current = all.remote().filter_map(|(link, it)| {
                let (hop, helps) =
                    (NextHop { port: link.port, via: it.endpoint() }, it.features().contains(Features::PROBES));
                Some(Neighbour { link, hop, address: it.address()?, helps })
            });
            current.collect()
        };
        let (now, address, delay) = (cx.system.now, cx.overlay.address(), cx.overlay.delay());
        let mut around =
            Surroundings { now, plan: cx.plan, address, neighbours, table: cx.table, delay, out: Vec::new() };
        step(machine, &mut around);
        for output in around.out {
            match output {
                Output::Tell(link, payload) => cx.overlay.tell(link, NUMBER, payload),
                Output::Detours(detours) => cx.tell_system(SystemEvent::Detours(detours)),
                output => cx.tell_driver(NUMBER, output),
            }
        }
    }
}

impl Service for ForwardingService {
    fn number(&self) -> ServiceNumber {
        NUMBER
    }

    fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData) {
        let Some(input) = input.open() else { return };
        self.machine.get_or_insert_with(|| Box::new(Forwarding::new(cx.system.now, self.seed)));
        self.run(cx, |machine, around| machine.handle(around, input));
    }

    fn follow(&mut self, cx: &mut ServiceContext, change: Change) {
        if let (Some(machine), Change::Arcs(_) | Change::Siblings(..)) = (&mut self.machine, change) {
            machine.note_change(cx.system.now);
        }
    }

    fn receive(&mut self, cx: &mut ServiceContext, event: Event) {
        if let Event::Request(request) = event
            && let Some(link) = cx.overlay.link_to(&request.from)
        {
            self.run(cx, |machine, around| machine.receive(around, link, &request.payload));
        }
    }

    fn deadline(&self, _: &Overlay) -> Option<Time> {
        self.machine.as_ref()?.deadline()
    }

    fn next_duty(&self, _: &Overlay) -> Option<Time> {
        self.machine.as_ref()?.next_duty()
    }

    fn wake(&mut self, cx: &mut ServiceContext) {
        if self.deadline(cx.overlay).is_some_and(|at| at <= cx.system.now) {
            self.run(cx, Forwarding::wake);
        }
    }

    fn features(&self) -> Features {
        if self.machine.is_some() { Features::PROBES } else { Features::NONE }
    }
}
