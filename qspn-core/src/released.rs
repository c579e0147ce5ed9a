//! The machines' inputs, outputs and calls as they were released. Those enums cannot grow, so the machines have their
//! own, and this file alone translates.

use std::sync::Arc;

use crate::{
    Endpoint, PortId, Time,
    link::{self, Link, LinkKey, PortCost, Quality, Trouble},
    map::{self, ArcEnd, Map, MapOutput},
    radar::{self, LinkRequest, Radar, RadarInput},
    wire::{Carried, Frame, Message},
};

/// What a driver gives a link.
#[derive(Debug)]
pub enum LinkInput {
    /// A frame from the neighbour, and the address that it came from.
    Frame(Endpoint, Arc<Frame>),
    /// The port's cost setting, or something else that the radar knows of the port, may have changed.
    Cost(PortCost),
    /// The port's interface is down.
    PortDown,
}

/// What the rest of the system learns of a link.
#[derive(Debug)]
pub enum LinkEvent {
    /// The link works, or its cost has changed.
    Up(Quality),
    /// The link has stopped working.
    Down(Trouble),
    /// The next message of the neighbour's stream.
    Message(Arc<Message>),
    /// A message named what this network does not have, or was too long.
    Unsound,
    /// A sealed frame came a second time.
    Replayed,
    /// The link cannot come up until an operator acts.
    Blocked(Endpoint, Trouble),
}

/// What a link yields.
#[derive(Debug)]
pub enum LinkOutput {
    /// For the system.
    Event(LinkEvent),
    /// For the radar, as [`RadarInput::FromLink`](crate::radar::RadarInput::FromLink).
    ToRadar(LinkRequest),
}

/// What the radar yields.
#[derive(Debug)]
pub enum RadarOutput {
    /// A frame to send.
    Transmit {
        /// The port to send it on.
        port: PortId,
        /// One neighbour, or `None` for all.
        to: Option<Endpoint>,
        /// Its bytes.
        frame: Arc<[u8]>,
    },
    /// A new link machine for the driver to run.
    StartLink(Box<Link>),
    /// An input for a link.
    ToLink(LinkKey, LinkInput),
    /// The driver is to drop this link machine.
    StopLink(LinkKey),
    /// Someone new is heard with whom we share no key.
    Locked(PortId, Endpoint, Trouble),
    /// A stranger was turned away because of [`MAX_LINKS`](crate::radar::MAX_LINKS).
    Refused,
    /// A stranger was turned away because of [`MAX_STRANGERS`](crate::radar::MAX_STRANGERS).
    Crowded,
}

/// What a driver gives a map.
#[derive(Debug)]
pub enum MapInput {
    /// All arcs over one link.
    Arcs(LinkKey, Quality, Vec<ArcEnd>),
    /// A message that came over a link. The map ignores kinds that are not its business.
    Message(LinkKey, Arc<Message>),
}

impl Link {
    /// Takes one input. The deadline may have changed afterwards.
    pub fn handle(&mut self, now: Time, input: LinkInput, out: &mut impl FnMut(LinkOutput)) {
        self.step(now, input.into(), &mut |output| out(output.into()));
    }

    /// Runs the timers that are due. An early call does nothing.
    pub fn wake(&mut self, now: Time, out: &mut impl FnMut(LinkOutput)) {
        self.run_timers(now, &mut |output| out(output.into()));
    }
}

impl Radar {
    /// Takes one input. The deadline may have changed afterwards.
    pub fn handle(&mut self, now: Time, input: RadarInput, out: &mut impl FnMut(RadarOutput)) {
        self.step(now, input, &mut |output| output.released().into_iter().for_each(&mut *out));
    }

    /// Sends the hellos and batches of messages that are due.
    pub fn wake(&mut self, now: Time, out: &mut impl FnMut(RadarOutput)) {
        self.run_timers(now, &mut |output| output.released().into_iter().for_each(&mut *out));
    }
}

impl Map {
    /// Takes one input. What it changes comes out of the next [`Map::wake`].
    pub fn handle(&mut self, now: Time, input: MapInput, out: &mut impl FnMut(MapOutput)) {
        self.step(now, input.into(), out);
    }

    /// Runs a round if one is due. An early call does nothing.
    pub fn wake(&mut self, now: Time, out: &mut impl FnMut(MapOutput)) {
        self.run_timers(now, out);
    }
}

impl From<LinkInput> for link::Input {
    fn from(input: LinkInput) -> Self {
        match input {
            LinkInput::Frame(from, frame) => Self::Frame(from, frame),
            // A link reads its port's usage after either input, so this stands for both.
            LinkInput::Cost(cost) => Self::PortCost(cost),
            LinkInput::PortDown => Self::PortDown,
        }
    }
}

impl link::Input {
    /// `None` for one that only a driver makes, and so never comes out of a machine.
    #[doc(hidden)]
    pub fn released(self) -> Option<LinkInput> {
        match self {
            Self::Frame(from, frame) => Some(LinkInput::Frame(from, frame)),
            Self::PortCost(cost) | Self::UsageChanged(cost) => Some(LinkInput::Cost(cost)),
            Self::PortDown => Some(LinkInput::PortDown),
            Self::Measure => None,
        }
    }
}

impl From<LinkEvent> for link::Event {
    fn from(event: LinkEvent) -> Self {
        match event {
            LinkEvent::Up(quality) => Self::Up(quality),
            LinkEvent::Down(trouble) => Self::Down(trouble),
            LinkEvent::Message(message) if matches!(*message, Message::Gap) => Self::Gap,
            LinkEvent::Message(message) => Self::Message(message),
            LinkEvent::Unsound => Self::Unsound,
            LinkEvent::Replayed => Self::Replayed,
            LinkEvent::Blocked(endpoint, trouble) => Self::Blocked(endpoint, trouble),
        }
    }
}

impl From<link::Event> for LinkEvent {
    fn from(event: link::Event) -> Self {
        match event {
            link::Event::Up(quality) => Self::Up(quality),
            link::Event::Down(trouble) => Self::Down(trouble),
            link::Event::Message(message) => Self::Message(message),
            link::Event::Gap => Self::Message(Arc::new(Message::Gap)),
            link::Event::Unsound => Self::Unsound,
            link::Event::Replayed => Self::Replayed,
            link::Event::Blocked(endpoint, trouble) => Self::Blocked(endpoint, trouble),
        }
    }
}

impl From<link::Output> for LinkOutput {
    fn from(output: link::Output) -> Self {
        match output {
            link::Output::Event(event) => Self::Event(event.into()),
            link::Output::ToRadar(request) => Self::ToRadar(request),
        }
    }
}

impl radar::Output {
    fn released(self) -> Option<RadarOutput> {
        Some(match self {
            Self::Transmit { port, to, frame } => RadarOutput::Transmit { port, to, frame },
            Self::StartLink(link) => RadarOutput::StartLink(link),
            Self::ToLink(key, input) => RadarOutput::ToLink(key, input.released()?),
            Self::StopLink(key) => RadarOutput::StopLink(key),
            Self::Locked(port, from, trouble) => RadarOutput::Locked(port, from, trouble),
            Self::Refused => RadarOutput::Refused,
            Self::Crowded => RadarOutput::Crowded,
        })
    }
}

impl From<MapInput> for map::Input {
    fn from(input: MapInput) -> Self {
        match input {
            MapInput::Arcs(link, quality, ends) => Self::Arcs(link, quality, ends),
            MapInput::Message(link, message) => match *message {
                Message::Carrier(Carried::Pacing(pacing)) => Self::Pacing(pacing),
                Message::Carrier(Carried::Bandwidth(bits)) => Self::Bandwidth(link, bits),
                Message::Carrier(Carried::ReportOffers) => Self::ReportOffers,
                _ => Self::Message(link, message),
            },
        }
    }
}

impl From<map::Input> for MapInput {
    fn from(input: map::Input) -> Self {
        let carry = |link, carried| Self::Message(link, Arc::new(Message::Carrier(carried)));
        match input {
            map::Input::Arcs(link, quality, ends) => Self::Arcs(link, quality, ends),
            map::Input::Message(link, message) => Self::Message(link, message),
            map::Input::Pacing(pacing) => carry(LinkKey::LOCAL, Carried::Pacing(pacing)),
            map::Input::Bandwidth(link, bits) => carry(link, Carried::Bandwidth(bits)),
            map::Input::ReportOffers => carry(LinkKey::LOCAL, Carried::ReportOffers),
        }
    }
}
