//! Reads the settings again, and applies those that can change under a running daemon.

use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use qspn_core::radar::RadarInput;
use tracing::{info, warn};

use super::{
    check_permissions,
    driver::Input,
    notify::notify,
    post::{Hub, tell},
};
use crate::{
    control::view::Reloaded,
    log,
    settings::{RunFlags, Settings},
};

pub struct Reloader(Mutex<Running>);

struct Running {
    flags: RunFlags,
    /// Those in force.
    settings: Settings,
    /// How the latest reload fell short, if it did.
    trouble: Option<String>,
}

impl Reloader {
    pub(super) fn new(flags: RunFlags, settings: Settings) -> Self {
        Self(Mutex::new(Running { flags, settings, trouble: None }))
    }

    fn running(&self) -> MutexGuard<'_, Running> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn trouble(&self) -> Option<String> {
        self.running().trouble.clone()
    }

    pub fn reload(&self, hub: &Hub) -> Result<Reloaded> {
        notify("RELOADING=1");
        let mut running = self.running();
        let outcome = running.reload(hub).context("the old settings stay");
        running.trouble = match &outcome {
            Ok(reloaded) => {
                info!(target: "settings", "{}", reloaded.summary());
                reloaded.shortfall()
            }
            Err(error) => Some(format!("{error:#}")),
        };
        running.trouble.iter().for_each(|trouble| warn!(target: "settings", "{trouble}"));
        notify("READY=1");
        outcome
    }
}

impl Running {
    fn reload(&mut self, hub: &Hub) -> Result<Reloaded> {
        // All that can fail comes first, so that bad settings change nothing.
        let wanted = Settings::load(&self.flags)?;
        // Only if the raw transport may be new: closing the socket that tests for it stalls the thread.
        if !self.settings.interfaces.uses(crate::transport::Kind::Raw) {
            check_permissions(&wanted)?;
        }

        // A setting is reloadable by being taken over here and put to work below.
        let next = Settings {
            interfaces: wanted.interfaces.clone(),
            key_file: wanted.key_file.clone(),
            log_level: wanted.log_level,
            log_format: wanted.log_format,
            ..self.settings.clone()
        };
        log::configure(next.log_level, next.log_format);
        next.caveats().for_each(|caveat| warn!(target: "settings", "{caveat}"));
        hub.keys.send_replace(next.keys());
        hub.radar.do_send(Input(RadarInput::Keys(next.keys())));
        let interfaces = next.interfaces.clone();
        tell(&hub.ports, |ports, context| ports.set_wanted(interfaces, context));

        let reloaded = Reloaded { applied: next.differences(&self.settings), needs_restart: next.differences(&wanted) };
        self.settings = next;
        Ok(reloaded)
    }
}
