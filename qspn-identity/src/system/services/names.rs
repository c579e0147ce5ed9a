//! Runs the machine for names on the overlay.

use qspn_core::{
    Time,
    wire::{Features, overlay::ServiceNumber},
};
use qspn_names::{NameInput, NameNotice, Names, NamesReport};
use qspn_overlay::{Event, Overlay};

use super::service::{Service, ServiceContext};
use crate::{
    messages::{Input, ServiceData},
    output::Output,
};

impl From<NameInput> for Input {
    fn from(input: NameInput) -> Self {
        Self::Service(ServiceNumber::NAMES, ServiceData::new(input))
    }
}

pub(crate) struct NameService {
    /// Until the driver's first input we neither take part nor say that we could.
    names: Option<Box<Names>>,
    seed: u64,
}

impl NameService {
    pub(super) fn new(seed: u64) -> Self {
        Self { names: None, seed }
    }

    pub fn report(&self, now: Time, overlay: &Overlay) -> NamesReport {
        self.names.as_ref().map(|names| names.report(now, overlay)).unwrap_or_default()
    }
}

fn to_driver(out: &mut Vec<Output>) -> impl FnMut(NameNotice) {
    |notice| out.push(Output::Service(ServiceNumber::NAMES, ServiceData::new(notice)))
}

impl Service for NameService {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::NAMES
    }

    fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData) {
        let Some(input) = input.open() else { return };
        let names = self.names.get_or_insert_with(|| {
            cx.overlay.start_service(ServiceNumber::NAMES);
            Box::new(Names::new(cx.plan, self.seed))
        });
        names.handle(cx.system.now, cx.overlay, input, &mut to_driver(cx.system.out));
    }

    fn receive(&mut self, cx: &mut ServiceContext, event: Event) {
        if let Some(names) = &mut self.names {
            names.handle_event(cx.system.now, cx.overlay, event, &mut to_driver(cx.system.out));
        }
    }

    fn deadline(&self, overlay: &Overlay) -> Option<Time> {
        self.names.as_ref()?.deadline(overlay)
    }

    fn next_duty(&self, overlay: &Overlay) -> Option<Time> {
        self.names.as_ref()?.next_duty(overlay)
    }

    fn wake(&mut self, cx: &mut ServiceContext) {
        if let Some(names) = &mut self.names {
            names.wake(cx.system.now, cx.overlay, &mut to_driver(cx.system.out));
        }
    }

    fn features(&self) -> Features {
        if self.names.is_some() { Features::NAMES } else { Features::NONE }
    }
}
