//! Reads the settings again, and applies those that can change under a running daemon.

use std::{cell::RefCell, net::SocketAddr, rc::Rc, sync::Arc};

use actix::Addr;
use anyhow::{Context, Result, ensure};
use ntkd_problems::{NodeFault, Problem};
use qspn_core::radar::{Radar, RadarInput};
use tokio::{sync::watch, time::timeout};
use tracing::{info, warn};

use super::{
    call::tell, kernel::KernelActor, mailbox::Mailbox, notify::notify, ports::PortsActor, reader::FrameReader,
    service::Services,
};
use crate::{
    blocking, log,
    settings::{RunFlags, Settings},
    sharing::Sharing,
    transport::{self, TransportKind},
    view::{KeyUse, Reloaded},
};

/// A read that hangs cannot be called off, and keeps its thread.
const MAX_HUNG_READS: usize = 8;
const HUNG: &str =
    "the configuration or key file does not answer: make it a plain file on a file system that works, and reload";

pub struct Reloader {
    /// Locked for a whole reload, so that they take turns. Each thread that is reading has a clone.
    flags: tokio::sync::Mutex<Arc<RunFlags>>,
    in_force: RefCell<Settings>,
    /// How the latest reload fell short, if it did.
    trouble: RefCell<Option<Problem>>,
    radar: Mailbox<Radar>,
    ports: Addr<PortsActor>,
    kernel: Addr<KernelActor>,
    reader: Rc<FrameReader>,
    services: Services,
    /// Where to listen, now and after each reload that changes it.
    pub metrics_address: watch::Sender<Option<SocketAddr>>,
    pub web_address: watch::Sender<Option<SocketAddr>>,
    pub sharing: watch::Sender<Sharing>,
}

impl Reloader {
    pub(super) fn new(
        flags: RunFlags,
        settings: Settings,
        radar: Mailbox<Radar>,
        ports: Addr<PortsActor>,
        kernel: Addr<KernelActor>,
        reader: Rc<FrameReader>,
        services: Services,
    ) -> Self {
        Self {
            flags: Arc::new(flags).into(),
            metrics_address: watch::Sender::new(settings.metrics),
            web_address: watch::Sender::new(settings.reporting.web),
            sharing: watch::Sender::new(settings.sharing.clone()),
            in_force: settings.into(),
            trouble: RefCell::default(),
            radar,
            ports,
            kernel,
            reader,
            services,
        }
    }

    /// What is wrong with the settings in force, and with the latest reload.
    pub fn problems(&self) -> Vec<Problem> {
        self.in_force.borrow().problem().into_iter().chain(self.trouble.borrow().clone()).collect()
    }

    pub fn route_protocol(&self) -> u8 {
        self.in_force.borrow().route_protocol
    }

    pub fn key_ids(&self) -> Vec<u32> {
        self.in_force.borrow().keys().ids()
    }

    pub fn key_use(&self) -> KeyUse {
        match &*self.in_force.borrow() {
            Settings { key_file: None, .. } => KeyUse::Off,
            Settings { key_optional: true, .. } => KeyUse::Optional,
            _ => KeyUse::Required,
        }
    }

    /// It runs to its end even if the caller goes away, since the service manager waits for that.
    pub async fn reload(self: &Rc<Self>) -> Result<Reloaded> {
        let reloader = self.clone();
        actix_rt::spawn(async move { reloader.read_and_apply().await }).await?
    }

    async fn read_and_apply(&self) -> Result<Reloaded> {
        let flags = self.flags.lock().await;
        notify("RELOADING=1");
        // All that can fail comes first, so that bad settings change nothing.
        let wanted = self.read(&flags).await.context("the old settings stay until a reload succeeds");
        let outcome = match wanted {
            Ok(wanted) => Ok(self.apply(&wanted).await),
            Err(error) => Err(error),
        };
        let trouble = match &outcome {
            Ok(reloaded) => {
                info!(target: "settings", "{}", reloaded.summary());
                reloaded.shortfall()
            }
            Err(error) => Some(Problem::Node(NodeFault::ReloadFailed { error: format!("{error:#}") })),
        };
        if let Some(trouble) = &trouble {
            warn!(target: "settings", "{trouble}");
        }
        self.trouble.replace(trouble);
        notify("READY=1");
        outcome
    }

    async fn read(&self, flags: &Arc<RunFlags>) -> Result<Settings> {
        ensure!(
            Arc::strong_count(flags) <= MAX_HUNG_READS,
            "{MAX_HUNG_READS} earlier reloads still wait for a file: mend its file system, or restart ntkd"
        );
        let (flags, had_raw) = (flags.clone(), self.in_force.borrow().interfaces.uses(TransportKind::Raw));
        let reading = blocking::run(move || {
            let wanted = Settings::load(&flags)?;
            if wanted.interfaces.uses(TransportKind::Raw) && !had_raw {
                transport::check_raw_capability()?;
            }
            Ok(wanted)
        });
        timeout(blocking::PATIENCE, reading).await.ok().context(HUNG)??
    }

    async fn apply(&self, wanted: &Settings) -> Reloaded {
        let mut also_changed = Vec::new();
        for service in self.services.iter() {
            also_changed.extend(service.reload(wanted).await.map(String::from));
        }
        let settings = &mut *self.in_force.borrow_mut();
        // To make a setting reloadable, take it over here and put it to work below.
        let mut next = Settings {
            interfaces: wanted.interfaces.clone(),
            sharing: wanted.sharing.clone(),
            naming: wanted.naming.clone(),
            reporting: wanted.reporting.clone(),
            key_file: wanted.key_file.clone(),
            key_optional: wanted.key_optional,
            log_level: wanted.log_level,
            log_format: wanted.log_format,
            metrics: wanted.metrics,
            ..settings.clone()
        };
        // Turning off an IPv4 prefix that was never in use needs no restart.
        if wanted.protocol.plan == next.protocol.plan {
            next.unused_ipv4 = wanted.unused_ipv4;
        }
        log::configure(next.log_level, next.log_format);
        for caveat in next.caveats() {
            warn!(target: "settings", "{caveat}");
        }
        self.reader.set_keys(next.keys());
        self.radar.send(RadarInput::Keys(next.keys()));
        let interfaces = next.interfaces.clone();
        tell(&self.ports, |ports, context| ports.set_wanted(interfaces, context));
        self.sharing.send_replace(next.sharing.clone());
        let sharing = next.sharing_with_names();
        tell(&self.kernel, |kernel, context| kernel.set_sharing(sharing, context));
        for (setting, address) in [(&self.metrics_address, next.metrics), (&self.web_address, next.reporting.web)] {
            setting.send_if_modified(|old| std::mem::replace(old, address) != address);
        }

        let applied = [next.differences(settings), also_changed].concat();
        let reloaded = Reloaded { applied, needs_restart: next.differences(wanted) };
        *settings = next;
        reloaded
    }
}
