//! The time of one input or timer of the system, and where its outputs go.

use qspn_core::{
    PortId, Time,
    kernel::KernelChange,
    map::{self, Neighbour},
    wire::{Message, Signal, SignalBody},
};
use qspn_hier::IdentityId;

use crate::{
    limits::Limit,
    messages::{IdentityEvent, IdentityInput, SystemEvent},
    notice::Notice,
    output::Output,
};

pub(super) struct SystemContext<'a> {
    pub now: Time,
    pub out: &'a mut Vec<Output>,
}

impl SystemContext<'_> {
    pub fn notice(&mut self, notice: Notice) {
        self.out.push(Output::Notice(notice));
    }

    pub fn change_kernel(&mut self, changes: Vec<KernelChange>) {
        if !changes.is_empty() {
            self.out.push(Output::Kernel(changes));
        }
    }

    pub fn send(&mut self, port: PortId, message: Message) {
        self.out.push(Output::send(port, message));
    }

    pub fn signal(&mut self, from: IdentityId, to: Neighbour, token: u64, body: SignalBody) {
        self.send(to.port, Message::Signal(Signal { from, to: to.id, token, body }));
    }

    pub fn tell_identity(&mut self, id: IdentityId, event: IdentityEvent) {
        self.out.push(Output::Identity(id, IdentityInput(event)));
    }

    pub fn tell_map(&mut self, id: IdentityId, input: map::Input) {
        self.out.push(Output::Map(id, input));
    }

    pub fn limit_reached(&mut self, limit: Limit) {
        self.out.push(Output::to_system(SystemEvent::LimitReached(limit)));
    }
}
