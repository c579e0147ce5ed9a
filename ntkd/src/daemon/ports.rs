//! The actor that keeps a transport open on each interface that is wanted and running.
//!
//! It owns the sockets. It takes the kernel's list of interfaces, the settings, and frames to send. It tells the radar
//! and the kernel's actor when a port comes or goes, and starts a task to read each socket.

use std::{collections::VecDeque, io, os::fd::OwnedFd, rc::Rc, sync::Arc, time::Duration};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message};
use actix_rt::task::JoinHandle;
use litemap::LiteMap;
use ntkd_problems::{InterfaceFault, Problem};
use qspn_core::{
    Endpoint, PortId, Transport,
    radar::{Radar, RadarInput},
};
use tokio::io::Interest;
use tracing::{debug, info, warn};

use super::{
    call::{Call, tell},
    kernel::{InterfacesChanged, KernelActor},
    mailbox::Mailbox,
    open_port::OpenPort,
    reader::FrameReader,
    readiness,
    timers::TimerExpired,
    traffic::TrafficSampler,
};
use crate::{
    blocking,
    kernel::Interface,
    settings::{InterfaceSettings, WantedInterfaces},
    task, transport,
    view::{Counters, InterfaceView, PeerView},
};

const RETRY: Duration = Duration::from_secs(1);
/// How many closed ports keep their names, for the log lines about the loss of their links.
const CLOSED_NAMES: usize = 32;

struct ClosingSocket {
    /// Aborted, but it holds its descriptors until it has ended.
    reader: JoinHandle<()>,
    /// Outlives the reader's descriptors, since only closing the last one blocks.
    last_descriptor: Option<OwnedFd>,
}

#[derive(Clone)]
struct WantedPort {
    interface: Interface,
    settings: InterfaceSettings,
}

type OpenOutcome = io::Result<Box<dyn Transport + Send>>;

/// The sockets to close and then to open. Both can block, so another thread does it, one batch at a time.
#[derive(Default)]
struct SocketBatch {
    close: Vec<ClosingSocket>,
    open: Vec<WantedPort>,
}

impl SocketBatch {
    async fn run(self) -> Vec<(WantedPort, OpenOutcome)> {
        let mut descriptors = Vec::new();
        for socket in self.close {
            let _ = socket.reader.await;
            descriptors.push(socket.last_descriptor);
        }
        let wanted = self.open.clone();
        let work = blocking::run(move || {
            drop(descriptors);
            let open = |WantedPort { interface, settings }: &WantedPort| {
                transport::open(interface, settings.transport, settings.port, &settings.peers)
            };
            Vec::from_iter(wanted.iter().map(open))
        });
        let outcomes = match work.await {
            Ok(outcomes) => outcomes,
            Err(error) => self.open.iter().map(|_| Err(error.kind().into())).collect(),
        };
        self.open.into_iter().zip(outcomes).collect()
    }
}

/// Why an interface could not be opened.
struct OpenFailure {
    reason: InterfaceFault,
    is_retry_due: bool,
}

pub struct PortInUse {
    pub id: PortId,
    pub interface: Interface,
    pub settings: InterfaceSettings,
    /// The interface if it is a radio, or the radios in it if it is a bridge.
    pub radios: Vec<Interface>,
}

pub struct PortsActor {
    radar: Mailbox<Radar>,
    kernel: Addr<KernelActor>,
    reader: Rc<FrameReader>,
    traffic: Rc<TrafficSampler>,
    wanted: WantedInterfaces,
    present: Vec<Interface>,
    ports: LiteMap<PortId, OpenPort>,
    next_id: u32,
    /// The names of the latest ports to be closed, newest first.
    closed: VecDeque<(PortId, String)>,
    /// Why each wanted interface is not in use, as last logged.
    idle: LiteMap<String, InterfaceFault>,
    failed: LiteMap<String, OpenFailure>,
    is_retry_scheduled: bool,
    next_batch: SocketBatch,
    is_batch_running: bool,
    sent: Counters,
}

/// A frame to send. With no `to`, it is for all neighbours on the port.
pub(super) struct Transmit {
    pub port: PortId,
    pub to: Option<Endpoint>,
    pub frame: Arc<[u8]>,
}

impl Message for Transmit {
    type Result = ();
}

impl PortsActor {
    pub(super) fn new(
        radar: Mailbox<Radar>,
        kernel: Addr<KernelActor>,
        reader: Rc<FrameReader>,
        traffic: Rc<TrafficSampler>,
        wanted: WantedInterfaces,
    ) -> Self {
        Self {
            radar,
            kernel,
            reader,
            traffic,
            wanted,
            present: Vec::new(),
            ports: LiteMap::new(),
            next_id: 0,
            closed: VecDeque::new(),
            idle: LiteMap::new(),
            failed: LiteMap::new(),
            is_retry_scheduled: false,
            next_batch: SocketBatch::default(),
            is_batch_running: false,
            sent: Counters::default(),
        }
    }

    pub(super) fn set_wanted(&mut self, wanted: WantedInterfaces, context: &mut Context<Self>) {
        self.wanted = wanted;
        self.retry(context);
    }

    fn retry(&mut self, context: &mut Context<Self>) {
        for (_, failure) in &mut self.failed {
            failure.is_retry_due = true;
        }
        self.review(context);
    }

    /// Closes the ports that are gone or no longer wanted, opens the new ones, and logs why any is idle.
    fn review(&mut self, context: &mut Context<Self>) {
        let same = |a: &Interface, b: &Interface| (a.index, &a.name, a.mac) == (b.index, &b.name, b.mac);
        let stays = |port: &OpenPort| {
            self.wanted.matching(&port.interface.name).is_some_and(|wanted| wanted.shares_socket(&port.settings))
                && self.present.iter().any(|it| it.running && same(it, &port.interface))
        };
        let gone: Vec<_> = self.ports.iter().filter(|(_, port)| !stays(port)).map(|(&id, _)| id).collect();
        for id in gone {
            self.close(id);
        }
        self.next_batch.open.clear();
        let names: Vec<_> = self.present.iter().map(|interface| interface.name.as_str()).collect();
        let (mut idle, mut failed) = (LiteMap::<_, InterfaceFault>::new(), LiteMap::new());
        for name in self.wanted.absent(&names) {
            idle.insert(name.clone(), InterfaceFault::Missing);
        }
        for interface in self.present.clone() {
            let Some(settings) = self.wanted.matching(&interface.name).cloned() else { continue };
            let name = interface.name.clone();
            if let Some((_, port)) = self.ports.iter_mut().find(|(_, port)| port.interface.index == interface.index) {
                port.update(interface, settings, &self.radar);
                self.traffic.set(port);
            } else if !interface.running {
                idle.insert(name, InterfaceFault::Down);
            } else if let Some(failure) = self.failed.remove(&name) {
                if failure.is_retry_due {
                    self.next_batch.open.push(WantedPort { interface, settings });
                }
                idle.insert(name.clone(), failure.reason.clone());
                failed.insert(name, failure);
            } else {
                self.next_batch.open.push(WantedPort { interface, settings });
            }
        }
        for (name, why) in idle.iter().filter(|(name, why)| self.idle.get(*name) != Some(why)) {
            warn!("interface {name} {}; waiting for it", why.diagnosis());
        }
        self.idle = idle;
        self.failed = failed;
        if !self.failed.is_empty() && !std::mem::replace(&mut self.is_retry_scheduled, true) {
            context.run_later(RETRY, |actor, context| {
                actor.is_retry_scheduled = false;
                actor.retry(context);
            });
        }
        self.start_batch(context);
    }

    fn start_batch(&mut self, context: &Context<Self>) {
        if self.is_batch_running || (self.next_batch.close.is_empty() && self.next_batch.open.is_empty()) {
            return;
        }
        self.is_batch_running = true;
        let (batch, actor) = (std::mem::take(&mut self.next_batch), context.address());
        task::spawn(async move {
            let opened = batch.run().await;
            tell(&actor, |ports, context| ports.finish_batch(opened, context));
        });
    }

    /// Puts the opened sockets to use. The review afterwards closes any that stopped being wanted meanwhile.
    fn finish_batch(&mut self, opened: Vec<(WantedPort, OpenOutcome)>, context: &mut Context<Self>) {
        self.is_batch_running = false;
        for (WantedPort { interface, settings }, transport) in opened {
            let (name, has_other) = (interface.name.clone(), settings.transport.other().runs_on(&interface));
            if let Err(error) = transport.and_then(|transport| self.open(interface, settings, transport)) {
                let cure = match error.kind() {
                    io::ErrorKind::AddrInUse => {
                        "stop what `ss -ulpn` shows on that port, or change `port` at both ends"
                    }
                    _ if has_other => "mend that, or try the other `transport` at both ends",
                    _ => "mend that",
                };
                let reason = InterfaceFault::CannotOpen { error: error.to_string(), cure };
                self.failed.insert(name, OpenFailure { reason, is_retry_due: false });
            }
        }
        self.review(context);
    }

    fn open(
        &mut self,
        interface: Interface,
        settings: InterfaceSettings,
        transport: Box<dyn Transport>,
    ) -> io::Result<()> {
        let transport = Rc::<dyn Transport>::from(transport);
        let socket = readiness::register(transport.as_fd(), Interest::READABLE)?;
        let (id, index) = (PortId(self.next_id), interface.index);
        self.next_id = self.next_id.wrapping_add(1) % u32::MAX;
        info!("routing on {} over {}", interface.name, settings.transport);
        tell(&self.kernel, move |kernel, context| kernel.assign(id, Some(index), context));
        // The reader takes its first step later, so the radar hears of the port before any of its frames.
        let reader = task::spawn(self.reader.clone().run(id, socket, transport.clone()));
        let port = OpenPort::new(id, interface, settings, transport, reader, &self.radar);
        self.traffic.set(&port);
        self.ports.insert(id, port);
        Ok(())
    }

    fn close(&mut self, id: PortId) {
        let Some(port) = self.ports.remove(&id) else { return };
        port.reader.abort();
        let last_descriptor = port.transport.as_fd().try_clone_to_owned().ok();
        self.next_batch.close.push(ClosingSocket { reader: port.reader, last_descriptor });
        self.traffic.remove(id);
        self.radar.send(RadarInput::PortDown(id));
        tell(&self.kernel, move |kernel, context| kernel.assign(id, None, context));
        self.closed.truncate(CLOSED_NAMES);
        self.closed.push_front((id, port.interface.name));
    }

    pub fn names(&self) -> Vec<(PortId, String)> {
        self.ports.iter().map(|(&id, port)| (id, port.interface.name.clone())).collect()
    }

    pub fn in_use(&self) -> Vec<PortInUse> {
        let describe = |OpenPort { id, interface, settings, .. }: &OpenPort| {
            let is_its = |it: &&Interface| it.is_radio && [Some(it.index), it.master].contains(&Some(interface.index));
            let radios = self.present.iter().filter(is_its).cloned().collect();
            PortInUse { id: *id, interface: interface.clone(), settings: settings.clone(), radios }
        };
        self.ports.values().map(describe).collect()
    }

    /// The interface's name, even if the port was closed a moment ago.
    pub(super) fn name(&self, id: PortId) -> Option<&String> {
        let closed = || self.closed.iter().find(|(closed, _)| *closed == id).map(|(_, name)| name);
        self.ports.get(&id).map(|port| &port.interface.name).or_else(closed)
    }

    pub fn view(&self) -> (Vec<InterfaceView>, Vec<Problem>, Counters) {
        let open = self.ports.values().map(|OpenPort { interface, settings, send_health, .. }| {
            (&interface.name, Some(settings.transport), send_health.trouble(), send_health.peers(&interface.name))
        });
        let idle = self.idle.iter().map(|(name, why)| (name, None, Some(why.clone()), Vec::new()));
        let (mut views, mut problems, mut counters) = (Vec::new(), Vec::new(), self.sent);
        for (name, transport, fault, peer_faults) in open.chain(idle) {
            let (trouble, mut peers) = (fault.as_ref().map(|it| it.diagnosis().to_string()), Vec::new());
            problems.extend(fault.map(|fault| Problem::Interface(fault, name.clone())));
            for (address, fault) in peer_faults {
                peers.push(PeerView { address, trouble: fault.as_ref().map(|it| it.diagnosis().to_string()) });
                problems.extend(fault.map(|fault| Problem::Peer(fault, address, name.clone())));
            }
            let transport = transport.map(|it| it.to_string());
            views.push(InterfaceView { name: name.clone(), transport, trouble, peers });
        }
        self.reader.fill(&mut counters);
        (views, problems, counters)
    }
}

impl Actor for PortsActor {
    type Context = Context<Self>;
}

impl Handler<InterfacesChanged> for PortsActor {
    type Result = ();

    fn handle(&mut self, InterfacesChanged(present): InterfacesChanged, context: &mut Context<Self>) {
        self.present = present;
        self.retry(context);
    }
}

impl Handler<Transmit> for PortsActor {
    type Result = ();

    fn handle(&mut self, Transmit { port, to, frame }: Transmit, _: &mut Context<Self>) {
        let Some(port) = self.ports.get_mut(&port) else {
            return debug!("did not send a frame: its port has been closed");
        };
        // Before the frame leaves, since a driver may count it only when it has.
        self.traffic.sample_if_nearly_due();
        let packets = port.send(to, &frame, &mut self.sent);
        self.traffic.note_sent(port.id, packets, frame.len());
        port.report_size(&self.radar);
    }
}

impl Handler<TimerExpired> for PortsActor {
    type Result = ();

    fn handle(&mut self, _: TimerExpired, _: &mut Context<Self>) {
        self.traffic.sample_if_nearly_due();
    }
}

impl Handler<Call<Self>> for PortsActor {
    type Result = ();

    fn handle(&mut self, call: Call<Self>, context: &mut Context<Self>) {
        call.0(self, context);
    }
}
