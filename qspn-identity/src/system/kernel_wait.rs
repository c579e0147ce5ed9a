//! Holds back what we tell the neighbours of our routes, until the kernel has those.
//!
//! A neighbour acts on it at once, and would send us traffic that the kernel still sends back.

use std::collections::VecDeque;

use qspn_core::{
    Time,
    parts::bases::CONVERGENCE,
    radar::RadarInput,
    wire::{Message, overlay::ServiceNumber},
};

use crate::output::Output;

/// A kernel that hangs must not hide our failures from the neighbours for good.
const LONGEST_WAIT: std::time::Duration = CONVERGENCE;

struct Waiting {
    message: Output,
    until: Time,
    /// How many batches the kernel has to have taken. `None` while a service has yet to add its own.
    batches: Option<u64>,
}

#[derive(Default)]
pub(super) struct KernelWait {
    sent: u64,
    /// `None` under a driver that does not say.
    pub taken: Option<u64>,
    waiting: VecDeque<Waiting>,
}

fn tells_of_routes(output: &Output) -> bool {
    match output {
        Output::Radar(RadarInput::Send(_, Message::Note(note))) => note.split_service().0 == ServiceNumber::GATEWAYS,
        Output::Radar(RadarInput::Send(_, it)) => {
            matches!(it, Message::Etp(_) | Message::Acks(_) | Message::PrefixDigests(_))
        }
        _ => false,
    }
}

/// A withdrawal draws no traffic, and neither does a request to acknowledge it.
fn is_harmless(output: &Output) -> bool {
    match output {
        Output::Radar(RadarInput::Send(_, Message::Etp(etp))) => etp.paths.is_empty() && etp.own.is_empty(),
        Output::Radar(RadarInput::Send(_, Message::Acks(acks))) => acks.given.is_empty(),
        _ => false,
    }
}

impl KernelWait {
    pub fn deadline(&self) -> Option<Time> {
        self.waiting.front().map(|it| it.until)
    }

    /// Takes such messages out of the outputs from `start` on, and adds those that may go now.
    pub fn filter(&mut self, now: Time, out: &mut Vec<Output>, start: usize, is_settled: bool) {
        let batches = out[start..].iter().filter(|it| matches!(it, Output::Kernel(_) | Output::AnnouncedRoutes(_)));
        self.sent += batches.count() as u64;
        let Some(taken) = self.taken else { return };
        let held = out.extract_if(start.., |it| tells_of_routes(it));
        self.waiting.extend(held.map(|message| Waiting {
            batches: is_harmless(&message).then_some(0),
            message,
            until: now + LONGEST_WAIT,
        }));
        for waiting in self.waiting.iter_mut().filter(|_| is_settled) {
            waiting.batches.get_or_insert(self.sent);
        }
        while self.waiting.front().is_some_and(|it| it.until <= now || it.batches.is_some_and(|it| it <= taken)) {
            out.extend(self.waiting.pop_front().map(|it| it.message));
        }
        if self.waiting.is_empty() {
            self.waiting.shrink_to(4);
        }
    }
}
