//! A link that is up: its parts, their timers, and what the system has been told of it.

use super::{
    beats::Watch,
    channel::Channel,
    liveness::Prober,
    messages::{Event, Output, Quality},
    request::PortRequest,
    session::Session,
    stream::Stream,
};
use crate::{
    Time,
    parts::{bases::HELLO_INTERVAL, earliest},
    trouble::Trouble,
};

#[derive(Debug)]
pub(super) struct Established {
    pub stream: Stream,
    pub prober: Prober,
    pub watch: Option<Watch>,
    /// As the system was last told.
    quality: Quality,
    bandwidth: Option<u64>,
}

impl Established {
    /// Tells the radar and the system that the link is up. The neighbour's stream is read from the frame after `number`.
    pub fn start(now: Time, channel: &Channel, number: u32, peer_beats: bool, out: &mut impl FnMut(Output)) -> Self {
        let usage = if peer_beats { channel.usage.clone() } else { None };
        let watch = usage.map(|usage| Watch::new(now, usage));
        let quality = channel.meter.quality(channel.endpoint, watch.as_ref().map(Watch::findings));
        out(Output::request(PortRequest::Up { at: channel.endpoint, is_watched: watch.is_some() }));
        out(Output::Event(Event::Up(quality)));
        Self { stream: Stream::after(number), prober: Prober::new(now, channel), watch, quality, bandwidth: None }
    }

    pub fn deadline(&self, channel: &Channel) -> Option<Time> {
        let silence = match &self.watch {
            Some(watch) => watch.deadline(),
            None => (!self.prober.is_probing_silence()).then(|| channel.late_at()),
        };
        earliest(&[silence, Some(self.prober.deadline()), self.stream.deadline()])
    }

    /// An error takes the link down.
    pub fn run_timers(
        &mut self,
        now: Time,
        channel: &Channel,
        session: &mut Session,
        out: &mut impl FnMut(Output),
    ) -> Result<(), Trouble> {
        // With no overload to explain a loss for good, the link may have begun to drop full-size frames.
        if self.stream.repair(now, channel, out)? && channel.lag().is_zero() {
            self.prober.check_at_full_size(now);
        }
        if let Some(watch) = &mut self.watch {
            watch.run_timers(now, channel, out)?;
            // In place of beats. Only the run that a probe names answers it.
            if watch.has_successor() {
                self.prober.check_unless_checking(now);
            }
            if watch.test_size(now, channel, out).is_err() {
                self.prober.check_at_full_size(now);
            }
        }
        if let Some(padding) = self.prober.next_probe(now, channel, self.watch.as_ref().map(Watch::losses))? {
            session.send_probe(now, channel, padding, out);
        }
        Ok(())
    }

    pub fn measure(&mut self, now: Time, channel: &Channel) {
        self.prober.check_unless_checking(now);
        if let Some(watch) = &mut self.watch {
            watch.measure(now, channel, HELLO_INTERVAL);
        }
    }

    /// Tells the system if the link's cost or round trip has changed, and the radar if its bandwidth has.
    pub fn publish(&mut self, channel: &Channel, out: &mut impl FnMut(Output)) {
        let bandwidth = channel.meter.bandwidth();
        if std::mem::replace(&mut self.bandwidth, bandwidth) != bandwidth {
            out(Output::request(PortRequest::Bandwidth(bandwidth)));
        }
        let quality = channel.meter.quality(channel.endpoint, self.watch.as_ref().map(Watch::findings));
        if std::mem::replace(&mut self.quality, quality) != quality {
            out(Output::Event(Event::Up(quality)));
        }
    }
}
