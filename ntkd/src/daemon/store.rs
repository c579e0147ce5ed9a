//! Reads and writes the stored state off the routing thread, since flash can stall for longer than a neighbour waits.
//! If the folder cannot be used, routing goes on, and the address changes at the next restart.

use std::{io, path::Path, pin::pin, sync::Arc, time::Duration};

use anyhow::Result;
use qspn_identity::Stored;
use tokio::{sync::watch, time::timeout};
use tracing::{info, warn};

use crate::{
    blocking,
    settings::Settings,
    state::{StateDir, StateError},
    task,
};

/// The least time between two writes, which spares the flash while a network is settling.
pub(super) const WRITE_INTERVAL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(10);
/// How long the last write may hold up an exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
struct SaveStatus {
    unsaved: Option<Stored>,
    trouble: Option<String>,
}

/// Takes the state to be saved. Only the latest is kept.
#[derive(Clone, Default)]
pub struct Store(watch::Sender<SaveStatus>);

/// The task that writes what the [`Store`] is given.
pub struct StoreWriter {
    store: Store,
    state: Arc<StateDir>,
    task: actix_rt::task::JoinHandle<()>,
}

/// The state folder as the daemon finds it at its start.
pub struct OpenedState {
    state: Arc<StateDir>,
    pub stored: Option<Stored>,
    /// Its file system did not answer, so any other access to it would hang too.
    pub hangs: bool,
}

/// Fails only if the folder is another daemon's, or a newer release's.
pub fn open_state(settings: &Settings) -> Result<OpenedState> {
    let state = Arc::new(StateDir::new(&settings.state_dir, settings.protocol.plan.levels()));
    let opening = state.clone();
    match blocking::within(blocking::PATIENCE, move || opening.load()).unwrap_or_else(|error| Err(error.into())) {
        Ok(stored) => Ok(OpenedState { state, stored, hangs: false }),
        Err(failure @ StateError::NotOurs(_)) => Err(failure.into()),
        Err(StateError::Io(error)) => {
            warn!("cannot use the state folder {} ({error}), so this node takes a new address", state.path().display());
            Ok(OpenedState { state, stored: None, hangs: error.kind() == io::ErrorKind::TimedOut })
        }
    }
}

pub(super) fn start(OpenedState { state, .. }: OpenedState) -> (Store, StoreWriter) {
    let store = Store::default();
    let (writer, folder) = (store.clone(), state.clone());
    let task = task::spawn(async move {
        let mut status = writer.0.subscribe();
        while status.wait_for(|status| status.unsaved.is_some()).await.is_ok() {
            tokio::time::sleep(if writer.write(&folder).await { WRITE_INTERVAL } else { RETRY }).await;
        }
    });
    (store.clone(), StoreWriter { store, state, task })
}

impl Store {
    pub(super) fn save(&self, stored: Stored) {
        self.0.send_modify(|status| status.unsaved = Some(stored));
    }

    /// Why the state is not saved, if it is not.
    pub fn trouble(&self) -> Option<String> {
        self.0.borrow().trouble.clone()
    }

    /// A write that hangs is reported and waited for, so that threads do not pile up behind it.
    async fn write(&self, state: &Arc<StateDir>) -> bool {
        let Some(stored) = self.0.borrow().unsaved.clone() else { return true };
        let (copy, folder) = (stored.clone(), state.clone());
        let mut saving = pin!(blocking::run(move || folder.save(&copy)));
        let outcome = match timeout(blocking::PATIENCE, &mut saving).await {
            Ok(outcome) => outcome,
            Err(_) => {
                self.failed(state.path(), &blocking::hung().into());
                saving.await
            }
        };
        if let Err(failure) = outcome.unwrap_or_else(|error| Err(error.into())) {
            self.failed(state.path(), &failure);
            return false;
        }
        if self.trouble().is_some() {
            info!("the address is stored again");
        }
        self.0.send_modify(|status| {
            status.unsaved.take_if(|unsaved| *unsaved == stored);
            status.trouble = None;
        });
        true
    }

    fn failed(&self, folder: &Path, failure: &StateError) {
        let why = match failure {
            StateError::NotOurs(why) => why.clone(),
            StateError::Io(error) => format!(
                "{error}: see that the daemon can read and write {} and that it has room, or choose another --state-dir",
                folder.display()
            ),
        };
        let trouble = format!("cannot store the address, so a restart would change it: {why}");
        if self.trouble().is_none() {
            warn!("{trouble}");
        }
        self.0.send_modify(|status| status.trouble = Some(trouble));
    }
}

impl StoreWriter {
    /// Writes what is still unsaved, before an exit.
    pub async fn finish(self) {
        self.task.abort();
        if timeout(EXIT_PATIENCE, self.store.write(&self.state)).await.is_err() {
            self.store.failed(self.state.path(), &blocking::hung().into());
        }
    }
}
