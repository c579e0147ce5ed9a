//! How a protocol machine is addressed. A mailbox names only the machine's type, and not the actor that runs it, so
//! that actors can write to each other without importing each other.

use std::cell::RefCell;

use actix::{Message, Recipient};
use dashmap::DashMap;
use litemap::LiteMap;
use qspn_core::{
    link::{Link, LinkKey},
    map::Map,
    radar::Radar,
};
use qspn_hier::IdentityId;
use qspn_identity::{Identity, System, driver::Machine};
use tokio::sync::oneshot;

/// All kinds wait in one queue, and are handled in the order in which they were sent.
pub enum MachineMessage<M: Machine> {
    Input(M::Input),
    Inspect(Box<dyn FnOnce(&M) + Send>),
    Stop,
}

impl<M: Machine> Message for MachineMessage<M> {
    type Result = ();
}

/// What is sent to a machine that has stopped is dropped.
pub struct Mailbox<M: Machine<Input: Send> + 'static>(Recipient<MachineMessage<M>>);

impl<M: Machine<Input: Send>> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Machine<Input: Send>> Mailbox<M> {
    pub(super) fn new(recipient: Recipient<MachineMessage<M>>) -> Self {
        Self(recipient)
    }

    /// Queues an input, however long the queue is.
    pub(super) fn send(&self, input: M::Input) {
        self.0.do_send(MachineMessage::Input(input));
    }

    /// Queues an input if there is room, and returns whether there was.
    pub(super) fn try_send(&self, input: M::Input) -> bool {
        self.0.try_send(MachineMessage::Input(input)).is_ok()
    }

    pub(super) fn stop(&self) {
        self.0.do_send(MachineMessage::Stop);
    }

    /// Reads from the machine in its turn. `None` if it has stopped.
    pub async fn inspect<R: Send + 'static>(&self, read: impl FnOnce(&M) -> R + Send + 'static) -> Option<R> {
        let (sender, receiver) = oneshot::channel();
        self.0.do_send(MachineMessage::Inspect(Box::new(|machine| drop(sender.send(read(machine))))));
        receiver.await.ok()
    }
}

/// The two machines of one identity.
pub(super) struct IdentityMailboxes {
    pub identity: Mailbox<Identity>,
    pub map: Mailbox<Map>,
}

/// The mailboxes of all live machines. Every actor on the routing thread shares this one table.
pub struct Mailboxes {
    pub radar: Mailbox<Radar>,
    pub system: Mailbox<System>,
    pub(super) links: DashMap<LinkKey, Mailbox<Link>>,
    pub(super) identities: RefCell<LiteMap<IdentityId, IdentityMailboxes>>,
}

impl Mailboxes {
    pub(super) fn new(radar: Mailbox<Radar>, system: Mailbox<System>) -> Self {
        Self { radar, system, links: DashMap::with_shard_amount(2), identities: RefCell::default() }
    }

    pub fn links(&self) -> Vec<Mailbox<Link>> {
        self.links.iter().map(|link| link.value().clone()).collect()
    }

    pub fn maps(&self) -> Vec<Mailbox<Map>> {
        self.identities.borrow().values().map(|mailboxes| mailboxes.map.clone()).collect()
    }
}
