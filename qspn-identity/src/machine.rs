//! The one shape that all machines have for a driver, and which machine gets each output of another.

use qspn_core::{
    Time,
    link::{self, Link, LinkKey},
    map::{self, Map, MapOutput},
    radar::{self, Radar, RadarInput},
    wire::Message,
};
use qspn_hier::IdentityId;

use crate::{
    identity::{Identity, IdentityOutput},
    limits::Limit,
    messages::{IdentityEvent, IdentityInput, SystemEvent},
    notice::Notice,
    output::Output,
};

/// A state machine, as a driver sees it. It takes the time and an input, yields outputs, and names its next timer.
#[doc(hidden)]
pub trait Machine {
    /// What it can be told.
    type Input;

    /// Takes one input, and adds what follows from it to `out`.
    fn handle(&mut self, now: Time, input: Self::Input, out: &mut Vec<Output>);

    /// When to call [`Machine::wake`]. It may change with every call of the others.
    fn deadline(&self) -> Option<Time>;

    /// Runs the timers that are due. An early call does no harm.
    fn wake(&mut self, now: Time, out: &mut Vec<Output>);

    /// Whether no timer is pending but periodic ones.
    fn is_quiet(&self) -> bool;
}

fn radar_output(output: radar::Output) -> Output {
    match output {
        radar::Output::Transmit { port, to, frame } => Output::Transmit { port, to, frame },
        radar::Output::StartLink(link) => Output::StartLink(link),
        radar::Output::ToLink(key, input) => Output::Link(key, input),
        radar::Output::StopLink(key) => Output::StopLink(key),
        radar::Output::Locked(port, from, trouble) => Output::Notice(Notice::LinkBlocked(port, from, trouble)),
        radar::Output::Crowded => Output::to_system(SystemEvent::LimitReached(Limit::Strangers)),
        radar::Output::Refused => Output::to_system(SystemEvent::LimitReached(Limit::Links)),
    }
}

fn link_output(key: LinkKey, output: link::Output) -> Output {
    match output {
        link::Output::Event(event) => Output::to_system(SystemEvent::Link(key, event)),
        link::Output::ToRadar(request) => Output::Radar(RadarInput::FromLink(key, request)),
    }
}

fn push_map_outputs(id: IdentityId, output: MapOutput, out: &mut Vec<Output>) {
    if let MapOutput::View(view) = &output {
        let changes = view.changes.iter().map(|(gnode, sibling)| (*gnode, sibling.as_ref().map(|it| it.summary)));
        out.push(Output::to_system(SystemEvent::Siblings(id, changes.collect())));
    }
    out.push(map_output(id, output));
}

fn map_output(id: IdentityId, output: MapOutput) -> Output {
    match output {
        MapOutput::Send(port, message @ (Message::Etp(_) | Message::Acks(_))) if port != LinkKey::LOCAL.port => {
            Output::to_system(SystemEvent::Send(port, Box::new(message)))
        }
        MapOutput::Send(port, message) => Output::send(port, message),
        MapOutput::Routes(changes) => Output::to_system(SystemEvent::Routes(id, changes)),
        MapOutput::View(view) => Output::Identity(id, IdentityInput(IdentityEvent::View(view))),
        MapOutput::Unproved => Output::to_system(SystemEvent::Unproved),
        MapOutput::TooLong => Output::to_system(SystemEvent::LimitReached(Limit::Hops)),
        MapOutput::Refused => Output::to_system(SystemEvent::LimitReached(Limit::Destinations)),
    }
}

fn offers_output(map: &mut Map) -> Option<Output> {
    let offers = map.take_offers();
    (!offers.is_empty()).then(|| Output::to_system(SystemEvent::Offers(map.id(), offers)))
}

fn identity_output(output: IdentityOutput) -> Output {
    match output {
        IdentityOutput::Send(port, message) => Output::send(port, message),
        IdentityOutput::ToSystem(event) => Output::to_system(event),
    }
}

impl Machine for Radar {
    type Input = RadarInput;

    fn handle(&mut self, now: Time, input: RadarInput, out: &mut Vec<Output>) {
        self.step(now, input, &mut |output| out.push(radar_output(output)));
        out.extend(self.take_advice().map(SystemEvent::Advice).map(Output::to_system));
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline()
    }

    fn wake(&mut self, now: Time, out: &mut Vec<Output>) {
        self.run_timers(now, &mut |output| out.push(radar_output(output)));
        out.extend(self.take_advice().map(SystemEvent::Advice).map(Output::to_system));
    }

    fn is_quiet(&self) -> bool {
        !self.has_backlog()
    }
}

impl Machine for Link {
    type Input = link::Input;

    fn handle(&mut self, now: Time, input: link::Input, out: &mut Vec<Output>) {
        let key = self.key();
        self.step(now, input, &mut |output| out.push(link_output(key, output)));
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline()
    }

    fn wake(&mut self, now: Time, out: &mut Vec<Output>) {
        let key = self.key();
        self.run_timers(now, &mut |output| out.push(link_output(key, output)));
    }

    fn is_quiet(&self) -> bool {
        self.is_quiet()
    }
}

impl Machine for Map {
    type Input = map::Input;

    fn handle(&mut self, now: Time, input: map::Input, out: &mut Vec<Output>) {
        let id = self.id();
        self.step(now, input, &mut |output| push_map_outputs(id, output, out));
        out.extend(offers_output(self));
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline()
    }

    fn wake(&mut self, now: Time, out: &mut Vec<Output>) {
        let id = self.id();
        let start = out.len();
        self.run_timers(now, &mut |output| push_map_outputs(id, output, out));
        // Before the ETPs, which have to wait for the routes to announced prefixes too.
        out.splice(start..start, offers_output(self));
    }

    fn is_quiet(&self) -> bool {
        self.is_quiet()
    }
}

impl Machine for Identity {
    type Input = IdentityInput;

    fn handle(&mut self, now: Time, input: IdentityInput, out: &mut Vec<Output>) {
        self.handle_event(now, input.0, &mut |output| out.push(identity_output(output)));
    }

    fn deadline(&self) -> Option<Time> {
        self.next_timer()
    }

    fn wake(&mut self, now: Time, out: &mut Vec<Output>) {
        self.run_timers(now, &mut |output| out.push(identity_output(output)));
    }

    fn is_quiet(&self) -> bool {
        self.next_duty().is_none()
    }
}
