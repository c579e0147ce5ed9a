//! The actor that keeps a transport open on each interface that is wanted and running.

use std::{
    collections::VecDeque,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::{Actor, AsyncContext, Context, Handler, Message};
use litemap::LiteMap;
use qspn_core::{Endpoint, PortId, Transport, link::PortCost, radar::RadarInput};
use tokio::io::Interest;
use tracing::{info, warn};

use super::{
    driver::Input,
    post::{Call, Hub, tell},
    reader::{self, Received},
};
use crate::{
    control::view::{Counters, InterfaceView},
    kernel::Interface,
    settings::{InterfaceSettings, Interfaces},
    transport,
};

const RETRY: Duration = Duration::from_secs(1);
/// A new interface cannot send until its link-local address is confirmed, which is no cause for alarm.
const SEND_PATIENCE: Duration = Duration::from_secs(5);
/// How many closed ports keep their names, for the last words about their links.
const REMEMBERED: usize = 32;

struct Port {
    interface: Interface,
    settings: InterfaceSettings,
    cost: PortCost,
    transport: Rc<dyn Transport>,
    reader: actix_rt::task::JoinHandle<()>,
    /// Since when no hello has gone out, and why, once that has been said.
    failing: Option<(Instant, Option<String>)>,
}

pub struct PortsActor {
    hub: Arc<Hub>,
    wanted: Interfaces,
    present: Vec<Interface>,
    ports: LiteMap<PortId, Port>,
    next_id: u32,
    closed: VecDeque<(PortId, String)>,
    /// Why each wanted interface is not in use, as last logged.
    idle: LiteMap<String, String>,
    retrying: bool,
    received: Rc<Received>,
    sent: Counters,
}

pub(super) struct Transmit {
    pub port: PortId,
    pub to: Option<Endpoint>,
    pub frame: Arc<[u8]>,
}

impl Message for Transmit {
    type Result = ();
}

impl PortsActor {
    pub(super) fn new(hub: &Arc<Hub>, wanted: Interfaces) -> Self {
        let (present, ports, closed, idle, received, sent) = Default::default();
        Self { hub: hub.clone(), wanted, present, ports, next_id: 0, closed, idle, retrying: false, received, sent }
    }

    pub(super) fn set_interfaces(&mut self, present: Vec<Interface>, context: &mut Context<Self>) {
        self.present = present;
        self.review(context);
    }

    pub(super) fn set_wanted(&mut self, wanted: Interfaces, context: &mut Context<Self>) {
        self.wanted = wanted;
        self.review(context);
    }

    fn review(&mut self, context: &mut Context<Self>) {
        let same = |a: &Interface, b: &Interface| (a.index, &a.name, a.mac) == (b.index, &b.name, b.mac);
        let stays = |port: &Port| {
            self.wanted.matching(&port.interface.name).is_some_and(|wanted| wanted.shares_socket(&port.settings))
                && self.present.iter().any(|it| it.running && same(it, &port.interface))
        };
        let gone: Vec<_> = self.ports.iter().filter(|(_, port)| !stays(port)).map(|(&id, _)| id).collect();
        if !gone.is_empty() {
            gone.into_iter().for_each(|id| self.close(id));
            // An old socket holds its port number until its reader has been dropped.
            context.run_later(Duration::from_millis(1), Self::review);
            return;
        }
        let names: Vec<_> = self.present.iter().map(|interface| interface.name.as_str()).collect();
        let (mut idle, mut retry) = (LiteMap::<_, String>::new(), false);
        for name in self.wanted.absent(&names) {
            idle.insert(name.clone(), "does not exist".into());
        }
        for interface in self.present.clone() {
            let Some(settings) = self.wanted.matching(&interface.name).cloned() else { continue };
            let (name, cost) = (interface.name.clone(), settings.cost(interface.speed_mbit));
            if let Some((&id, port)) = self.ports.iter_mut().find(|(_, port)| port.interface.index == interface.index) {
                port.transport.set_peers(&settings.peers);
                port.settings = settings;
                if std::mem::replace(&mut port.cost, cost) != cost {
                    self.hub.radar.do_send(Input(RadarInput::PortUp(id, cost)));
                }
            } else if !interface.running {
                idle.insert(name, "is down or has no carrier".into());
            } else if let Err(error) = self.open(interface, settings, cost) {
                idle.insert(name, format!("cannot be opened ({error})"));
                retry = true;
            }
        }
        for (name, why) in idle.iter().filter(|(name, why)| self.idle.get(*name) != Some(why)) {
            warn!("interface {name} {why}: waiting for it");
        }
        self.idle = idle;
        if retry && !std::mem::replace(&mut self.retrying, true) {
            context.run_later(RETRY, |actor, context| {
                actor.retrying = false;
                actor.review(context);
            });
        }
    }

    fn open(&mut self, interface: Interface, settings: InterfaceSettings, cost: PortCost) -> std::io::Result<()> {
        let transport: Rc<dyn Transport> = transport::open(&interface, &settings)?.into();
        let socket = reader::watch(transport.as_fd(), Interest::READABLE)?;
        let (id, index) = (PortId(self.next_id), interface.index);
        self.next_id = self.next_id.wrapping_add(1) % u32::MAX;
        info!("routing on {} over {}", interface.name, settings.transport);
        tell(&self.hub.kernel, move |kernel, context| kernel.assign(id, Some(index), context));
        self.hub.radar.do_send(Input(RadarInput::PortUp(id, cost)));
        let reader =
            actix_rt::spawn(reader::read(socket, transport.clone(), id, self.hub.clone(), self.received.clone()));
        self.ports.insert(id, Port { interface, settings, cost, transport, reader, failing: None });
        Ok(())
    }

    fn close(&mut self, id: PortId) {
        let Some(port) = self.ports.remove(&id) else { return };
        port.reader.abort();
        self.hub.radar.do_send(Input(RadarInput::PortDown(id)));
        tell(&self.hub.kernel, move |kernel, context| kernel.assign(id, None, context));
        self.closed.truncate(REMEMBERED);
        self.closed.push_front((id, port.interface.name));
    }

    pub fn names(&self) -> Vec<(PortId, String)> {
        self.ports.iter().map(|(&id, port)| (id, port.interface.name.clone())).collect()
    }

    /// Also of a port that was closed a moment ago.
    pub(super) fn name(&self, id: PortId) -> Option<&String> {
        let closed = || self.closed.iter().find(|(closed, _)| *closed == id).map(|(_, name)| name);
        self.ports.get(&id).map(|port| &port.interface.name).or_else(closed)
    }

    pub fn view(&self) -> (Vec<InterfaceView>, Counters) {
        let open = self.ports.values().map(|port| InterfaceView {
            name: port.interface.name.clone(),
            transport: Some(port.settings.transport.to_string()),
            trouble: port.failing.as_ref().and_then(|(_, why)| why.clone()),
        });
        let idle = self.idle.iter().map(|(name, why)| InterfaceView {
            name: name.clone(),
            transport: None,
            trouble: Some(why.clone()),
        });
        let Received { frames, malformed, unauthenticated, dropped } = &*self.received;
        let counters = Counters {
            frames_received: frames.get(),
            malformed: malformed.get(),
            unauthenticated: unauthenticated.get(),
            dropped: dropped.get(),
            ..self.sent
        };
        (open.chain(idle).collect(), counters)
    }
}

impl Actor for PortsActor {
    type Context = Context<Self>;
}

impl Handler<Transmit> for PortsActor {
    type Result = ();

    fn handle(&mut self, Transmit { port, to, frame }: Transmit, _: &mut Context<Self>) {
        let Some(port) = self.ports.get_mut(&port) else { return };
        match port.transport.send(to, &frame) {
            Ok(()) => {
                self.sent.frames_sent += 1;
                self.sent.bytes_sent += frame.len() as u64;
                if let Some((_, Some(_))) = port.failing.take() {
                    info!("interface {} can send again", port.interface.name);
                }
            }
            Err(error) => {
                self.sent.send_errors += 1;
                let (since, said) = port.failing.get_or_insert((Instant::now(), None));
                if said.is_none() && since.elapsed() > SEND_PATIENCE {
                    let unaddressed = matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENETUNREACH));
                    let cure = if unaddressed {
                        "; with no IPv6 link-local address, use the raw transport or peers"
                    } else {
                        ""
                    };
                    warn!("interface {} {}", port.interface.name, said.insert(format!("cannot send ({error}){cure}")));
                }
            }
        }
    }
}

impl Handler<Call<Self>> for PortsActor {
    type Result = ();

    fn handle(&mut self, call: Call<Self>, context: &mut Context<Self>) {
        call.0(self, context);
    }
}
