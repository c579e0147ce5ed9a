//! Starts the actors and wires them to each other, and stops them again.

use std::{cell::RefCell, rc::Rc, time::Duration};

use actix::{Addr, AsyncContext, Context};
use anyhow::{Context as _, Result};
use qspn_core::radar::{Radar, RadarInput};
use qspn_hier::{Address, Level, Plan};
use qspn_identity::{Refusal, Stored, System, driver::Input};
use tokio::time::timeout;
use tracing::warn;

use super::{
    call::call,
    clock::Clock,
    dispatcher::Dispatcher,
    driver::Driver,
    event_log::EventLog,
    gateways::Gateways,
    kernel::KernelActor,
    kernel_queue::KernelQueue,
    mailbox::Mailboxes,
    ports::PortsActor,
    probes::{Forwarding, Owners, ProbeQueue},
    reader::FrameReader,
    reload::Reloader,
    reports::Reports,
    service::Services,
    store::{FileKind, StateFile, StateFolder},
    timers::{Alarm, Timers},
    traffic::TrafficSampler,
    watchdog,
};
use crate::{
    draft::with_suffix,
    kernel::{Kernel, KernelOptions, LanFeeds, LanNumbers, LanPool},
    settings::{RunFlags, Settings},
    state, task,
};

/// After the goodbye, the neighbours get this long to route around us.
const DRAIN: Duration = Duration::from_millis(50);
/// How long the kernel's clean-up may hold up an exit. The next start removes what is left.
const CLEANUP_PATIENCE: Duration = Duration::from_secs(20);

const ADDRESS: FileKind = FileKind {
    name: "state.json",
    is_private: false,
    unsaved: "cannot store the address, so a restart would change it",
    unread: "this node takes a new address",
    check: |bytes| state::parse(bytes).map(drop),
};
const LANS: FileKind = FileKind {
    name: "lans",
    is_private: false,
    unsaved: "cannot store the LANs' numbers, so a restart may swap their networks",
    unread: "LANs may swap their networks",
    check: LanNumbers::check,
};
const POOL: FileKind = FileKind {
    name: "lans.pool",
    is_private: false,
    unsaved: "cannot store the LANs' IPv4 networks, so a restart would change them",
    unread: "LANs may draw new IPv4 networks",
    check: LanPool::check,
};

/// The state folder as the daemon finds it at its start.
pub struct OpenedState {
    folder: StateFolder,
    address: StateFile,
    stored: Option<Stored>,
}

/// Fails only if the folder is another daemon's, or a newer release's.
pub fn open_state(settings: &Settings) -> Result<OpenedState> {
    let mut folder = StateFolder::new(&settings.state_dir);
    let address = folder.file(&ADDRESS);
    let stored = state::resume(&folder.load(&address)?, settings.protocol.plan.levels());
    Ok(OpenedState { folder, address, stored })
}

/// A running daemon, as the control socket sees it.
pub struct Daemon {
    pub clock: Clock,
    pub plan: Plan,
    pub mailboxes: Rc<Mailboxes>,
    pub ports: Addr<PortsActor>,
    pub kernel: Addr<KernelActor>,
    pub lans: LanFeeds,
    pub state: StateFolder,
    pub event_log: Rc<EventLog>,
    pub services: Services,
    pub reports: Rc<Reports>,
    pub owners: Rc<Owners>,
    pub settings: Rc<Reloader>,
    dispatcher: Rc<Dispatcher>,
}

impl Daemon {
    /// Takes the kernel over, and starts to route.
    pub fn start(flags: RunFlags, settings: &Settings, opened: OpenedState) -> Result<Self> {
        let OpenedState { folder: mut state, address, stored } = opened;
        let mut secret = [0; 32];
        let seeds = getrandom::fill(&mut secret).and_then(|()| Ok((getrandom::u64()?, getrandom::u64()?)));
        let (radar_seed, system_seed) = seeds.map_err(anyhow::Error::msg).context("cannot get random numbers")?;
        let plan = settings.protocol.plan;
        let clock = Clock::start();
        let timers = Timers::start(clock, Alarm::open().context("cannot make a timer")?);
        let (lans, pool) = (state.file(&LANS), state.file(&POOL));
        let mut kernel = Box::new(Kernel::open(KernelOptions {
            networks: plan.networks().collect(),
            level_bits: plan.levels().bits_from(0) as u8,
            protocol: settings.route_protocol,
            metric: settings.route_metric,
            lan_numbers: LanNumbers::new(&state.load(&lans).unwrap_or_default(), move |bytes| lans.save(bytes)),
            lan_pool: LanPool::new(&state.load(&pool).unwrap_or_default(), !radar_seed, move |bytes| pool.save(bytes)),
            socket: settings.socket.clone(),
            journal: with_suffix(&settings.socket, ".sysctls"),
            old_journal: (!state.hangs).then(|| settings.state_dir.join("sysctls")),
        })?);
        kernel.start_gateways(plan);
        let lans = kernel.lan_feeds();

        // These actors address each other, so their addresses are made before any of them.
        let (radar_context, system_context, ports_context) = (Context::new(), Context::new(), Context::new());
        let (radar, system) = (Driver::mailbox(&radar_context), Driver::mailbox(&system_context));
        let ports: Addr<PortsActor> = ports_context.address();

        system.send(Input::WeighPaths);
        system.send(Input::KernelTook(0));
        let reports = Reports::start(system.clone(), &settings.reporting);
        #[cfg(feature = "names")]
        let names = super::names::Names::start(system.clone(), clock, &settings.naming, &mut state);
        state.start();
        let mailboxes = Rc::new(Mailboxes::new(radar.clone(), system.clone()));
        let kernel = KernelActor::spawn(
            ports.clone().recipient(),
            system,
            plan.has_internal_addresses(),
            kernel,
            settings.sharing_with_names(),
            clock,
        )
        .context("cannot start the kernel's thread")?;
        let probes = ProbeQueue::new(kernel.clone());
        let owners = Rc::new(Owners::new(probes.clone()));
        let services = Services::new(vec![
            reports.clone(),
            owners.clone(),
            Rc::new(Forwarding(probes)),
            Rc::new(Gateways(kernel.clone())),
            #[cfg(feature = "names")]
            names,
        ]);
        let event_log = Rc::new(EventLog::new(plan, ports.clone()));
        let traffic = Rc::new(TrafficSampler::new(radar.clone(), timers.clone(), ports.clone().recipient()));
        let reader = Rc::new(FrameReader::new(plan, settings.keys(), mailboxes.clone(), traffic.clone()));
        let dispatcher = Rc::new(Dispatcher {
            mailboxes: mailboxes.clone(),
            timers,
            ports: ports.clone(),
            kernel: KernelQueue::new(kernel.clone()),
            store: Box::new(move |stored| {
                if let Ok(bytes) = state::render(&stored, plan.levels()) {
                    address.save(bytes);
                }
            }),
            event_log: event_log.clone(),
            services: services.clone(),
            migration: RefCell::default(),
        });
        dispatcher.start(radar_context, Radar::new(plan, settings.keys(), radar_seed));
        dispatcher.start(system_context, System::new(clock.now(), settings.protocol, stored, system_seed, secret));
        let wanted = settings.interfaces.clone();
        ports_context.run(PortsActor::new(radar.clone(), kernel.clone(), reader.clone(), traffic, wanted));
        let reloader =
            Reloader::new(flags, settings.clone(), radar, ports.clone(), kernel.clone(), reader, services.clone());
        let settings = Rc::new(reloader);
        task::spawn(watchdog::feed(mailboxes.clone()));
        Ok(Self {
            clock,
            plan,
            mailboxes,
            ports,
            kernel,
            lans,
            state,
            event_log,
            services,
            reports,
            owners,
            settings,
            dispatcher,
        })
    }

    /// Migrates this node's g-node of a level, and returns the new address. `None` if the daemon stops first.
    pub async fn migrate(&self, level: Level) -> Option<Result<Address, Refusal>> {
        self.dispatcher.migrate(level).await
    }

    /// Has some links measure their loss and delay now. With many links, each second has others.
    #[cfg(feature = "web")]
    pub fn measure_links(&self) {
        const AT_ONCE: usize = 16;
        let links = self.mailboxes.links();
        let turn = self.clock.uptime().as_secs() as usize % links.len().div_ceil(AT_ONCE).max(1);
        for link in links.iter().skip(turn * AT_ONCE).take(AT_ONCE) {
            link.send(qspn_core::link::Input::Measure);
        }
    }

    pub async fn set_draining(&self, is_draining: bool) {
        call(&self.kernel, move |actor, context| actor.with_kernel(context, |it| it.set_draining(is_draining))).await;
    }

    /// Only ends dnsmasq and saves the state. The kernel goes on forwarding, and the next daemon takes it over.
    pub async fn stop_for_restart(&self) {
        self.event_log.note_stopping();
        self.state.hurry();
        let stop_dhcp = call(&self.kernel, |actor, context| actor.with_kernel(context, Kernel::stop_dhcp));
        let _ = timeout(CLEANUP_PATIENCE, stop_dhcp).await;
        self.state.finish().await;
    }

    /// Says goodbye to the neighbours, cleans up the kernel, and saves the state.
    pub async fn stop(&self) {
        self.event_log.note_stopping();
        self.mailboxes.radar.send(RadarInput::Leave);
        // A service manager may kill us before the clean-up has ended.
        self.state.hurry();
        tokio::time::sleep(DRAIN).await;
        if timeout(CLEANUP_PATIENCE, call(&self.kernel, KernelActor::close)).await.is_err() {
            warn!("the kernel does not answer, so routes may be left: start and stop ntkd again to remove them");
        }
        self.state.finish().await;
    }
}
