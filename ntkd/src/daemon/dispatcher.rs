//! Carries out the machines' outputs: passes inputs between machines, starts and stops their actors, and hands frames,
//! routes, stored state and notices to the parts that touch the host.
//!
//! All drivers share one dispatcher. So any machine reaches any live machine, in order, as in the simulator.

use std::{cell::RefCell, rc::Rc};

use actix::{Addr, Context};
use qspn_hier::{Address, Level};
use qspn_identity::{
    Refusal, Stored,
    driver::{Input, Machine, Output},
};
use tokio::sync::oneshot;

use super::{
    driver::{Driver, OutputSink},
    event_log::EventLog,
    kernel_queue::KernelQueue,
    mailbox::{IdentityMailboxes, Mailbox, Mailboxes},
    ports::{PortsActor, Transmit},
    service::Services,
    timers::Timers,
};

/// How many frames may wait for one link. More are dropped, and repaired like any loss.
const LINK_QUEUE: usize = 256;

type MigrationOutcome = Result<Address, Refusal>;

pub struct Dispatcher {
    pub mailboxes: Rc<Mailboxes>,
    pub timers: Rc<Timers>,
    pub ports: Addr<PortsActor>,
    pub kernel: KernelQueue,
    pub store: Box<dyn Fn(Stored)>,
    pub event_log: Rc<EventLog>,
    pub services: Services,
    /// The operator who waits for the outcome of `ntkd migrate`.
    pub migration: RefCell<Option<oneshot::Sender<MigrationOutcome>>>,
}

impl Dispatcher {
    /// Starts an actor for a machine. It takes its first step after the caller has returned to the runtime.
    pub fn start<M>(self: &Rc<Self>, context: Context<Driver<M>>, machine: M) -> Mailbox<M>
    where
        M: Machine<Input: Send> + Unpin + 'static,
    {
        let mailbox = Driver::mailbox(&context);
        context.run(Driver::new(machine, self.clone(), self.timers.clone()));
        mailbox
    }

    /// Orders the system to migrate its g-node of a level, and waits for the outcome. `None` if the daemon stops first.
    pub async fn migrate(&self, level: Level) -> Option<MigrationOutcome> {
        if self.migration.borrow().is_some() {
            return Some(Err(Refusal::Busy));
        }
        let (sender, outcome) = oneshot::channel();
        self.migration.replace(Some(sender));
        self.mailboxes.system.send(Input::Migrate(level));
        outcome.await.ok()
    }
}

impl OutputSink for Dispatcher {
    fn deliver(self: Rc<Self>, output: Output) {
        let Mailboxes { radar, system, links, identities } = &*self.mailboxes;
        match output {
            Output::Radar(input) => radar.send(input),
            Output::System(input) => system.send(input),
            Output::Link(key, input) => {
                if let Some(link) = links.get(&key) {
                    link.send(input);
                }
            }
            Output::Identity(id, input) => {
                if let Some(mailboxes) = identities.borrow().get(&id) {
                    mailboxes.identity.send(input);
                }
            }
            Output::Map(id, input) => {
                if let Some(mailboxes) = identities.borrow().get(&id) {
                    mailboxes.map.send(input);
                }
            }
            Output::StartLink(link) => {
                let mut context = Context::new();
                context.set_mailbox_capacity(LINK_QUEUE);
                links.insert(link.key(), self.start(context, *link));
            }
            Output::StopLink(key) => {
                if let Some((_, link)) = links.remove(&key) {
                    link.stop();
                }
            }
            Output::StartIdentity(identity, map) => {
                let id = identity.id();
                let identity = self.start(Context::new(), *identity);
                let map = self.start(Context::new(), *map);
                identities.borrow_mut().insert(id, IdentityMailboxes { identity, map });
            }
            Output::StopIdentity(id) => {
                if let Some(IdentityMailboxes { identity, map }) = identities.borrow_mut().remove(&id) {
                    identity.stop();
                    map.stop();
                }
            }
            Output::Transmit { port, to, frame } => self.ports.do_send(Transmit { port, to, frame }),
            Output::Kernel(changes) => {
                self.event_log.record_routes(&changes);
                self.kernel.send(changes);
            }
            Output::Store(stored) => (self.store)(stored),
            Output::LaneLinks(links) => self.kernel.send_lane_links(links),
            Output::AnnouncedRoutes(routes) => {
                self.event_log.record_prefix_routes(&routes);
                self.kernel.send_announced(routes);
            }
            Output::Notice(notice) => self.event_log.record_notice(notice),
            Output::Service(number, data) => {
                if let Some(service) = self.services.iter().find(|service| service.number() == number) {
                    service.handle(data);
                }
            }
            Output::Migrated(outcome) => {
                if let Some(operator) = self.migration.take() {
                    // The operator may have hung up.
                    let _ = operator.send(outcome);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use actix::{Actor, AsyncContext, Handler};
    use qspn_core::{
        PortId, Time,
        link::LinkKey,
        map::{self, Map},
    };
    use qspn_hier::Plan;
    use qspn_identity::{Settings, System};

    use super::*;
    use crate::daemon::{clock::Clock, mailbox::MachineMessage};

    /// A machine that yields whichever output it is given.
    struct Echo;

    impl Machine for Echo {
        type Input = Output;

        fn handle(&mut self, _: Time, output: Output, out: &mut Vec<Output>) {
            out.push(output);
        }

        fn deadline(&self) -> Option<Time> {
            None
        }

        fn wake(&mut self, _: Time, _: &mut Vec<Output>) {}

        fn is_quiet(&self) -> bool {
            true
        }
    }

    /// Sits in front of a map, and notes the port of each message on its way there.
    struct Tap {
        map: Mailbox<Map>,
        ports: Rc<RefCell<Vec<u32>>>,
    }

    impl Actor for Tap {
        type Context = Context<Self>;
    }

    impl Handler<MachineMessage<Map>> for Tap {
        type Result = ();

        fn handle(&mut self, message: MachineMessage<Map>, _: &mut Context<Self>) {
            match message {
                MachineMessage::Input(map::Input::Bandwidth(link, _)) => self.ports.borrow_mut().push(link.port.0),
                MachineMessage::Stop => self.map.stop(),
                _ => {}
            }
        }
    }

    /// One with no radar, system, ports or kernel behind it.
    fn dispatcher() -> Rc<Dispatcher> {
        let ports = Context::new().address();
        Rc::new(Dispatcher {
            services: Services::default(),
            mailboxes: Rc::new(Mailboxes::new(Driver::mailbox(&Context::new()), Driver::mailbox(&Context::new()))),
            timers: Timers::start(Clock::start(), crate::daemon::timers::Alarm::open().unwrap()),
            kernel: KernelQueue::new(Context::new().address()),
            store: Box::new(drop),
            event_log: Rc::new(EventLog::new(Plan::default(), ports.clone())),
            ports,
            migration: RefCell::default(),
        })
    }

    /// The output by which a lone system starts its first identity.
    fn first_identity() -> Output {
        let mut system = System::new(Time::ZERO, Settings::new(Plan::default()), None, 1, [0; 32]);
        for _ in 0..100 {
            let mut outputs = Vec::new();
            let deadline = Machine::deadline(&system).unwrap();
            Machine::wake(&mut system, deadline, &mut outputs);
            if let Some(start) = outputs.into_iter().find(|output| matches!(output, Output::StartIdentity(..))) {
                return start;
            }
        }
        panic!("the system founds no network");
    }

    #[test]
    fn any_actor_reaches_a_map_that_another_has_started_in_order_until_it_stops() {
        actix_rt::System::new().block_on(async {
            let dispatcher = dispatcher();
            let [starter, sender] = [Echo, Echo].map(|echo| dispatcher.start(Context::new(), echo));
            let start = first_identity();
            let Output::StartIdentity(identity, _) = &start else { unreachable!() };
            let id = identity.id();
            starter.send(start);
            starter.inspect(|_| ()).await.unwrap();
            let map = dispatcher.mailboxes.maps().remove(0);
            assert_eq!(map.inspect(Map::id).await, Some(id));

            let ports = Rc::new(RefCell::new(Vec::new()));
            let tap = Mailbox::new(Tap { map: map.clone(), ports: ports.clone() }.start().recipient());
            dispatcher.mailboxes.identities.borrow_mut().get_mut(&id).unwrap().map = tap.clone();
            for port in 0..100 {
                if port == 90 {
                    sender.send(Output::StopIdentity(id));
                }
                let link = LinkKey { port: PortId(port), ..LinkKey::LOCAL };
                sender.send(Output::Map(id, map::Input::Bandwidth(link, None)));
            }
            sender.inspect(|_| ()).await.unwrap();
            // The tap drops this unanswered, once it has handled all that came before.
            tap.inspect(|_| ()).await;
            assert_eq!(*ports.borrow(), Vec::from_iter(0..90));
            assert_eq!(map.inspect(Map::id).await, None);
        });
    }
}
