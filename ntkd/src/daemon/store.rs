//! Writes the stored state off the daemon's thread, since flash can stall for longer than a neighbour waits.

use std::{sync::Arc, time::Duration};

use qspn_identity::Stored;
use tokio::sync::watch;
use tracing::{info, warn};

use crate::state::StateDir;

/// The least time between two writes, which spares the flash while a network is settling.
const GAP: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
struct Slot {
    unsaved: Option<Stored>,
    trouble: Option<String>,
}

#[derive(Clone)]
pub struct Store(watch::Sender<Slot>);

pub(super) struct Storing {
    store: Store,
    state: Arc<StateDir>,
    task: actix_rt::task::JoinHandle<()>,
}

pub(super) fn start(state: StateDir) -> (Store, Storing) {
    let (store, state) = (Store(watch::Sender::default()), Arc::new(state));
    let (writer, folder) = (store.clone(), state.clone());
    let task = actix_rt::spawn(async move {
        let mut slot = writer.0.subscribe();
        while slot.wait_for(|slot| slot.unsaved.is_some()).await.is_ok() {
            tokio::time::sleep(if writer.write(&folder).await { GAP } else { RETRY }).await;
        }
    });
    (store.clone(), Storing { store, state, task })
}

impl Store {
    pub(super) fn save(&self, stored: Stored) {
        self.0.send_modify(|slot| slot.unsaved = Some(stored));
    }

    /// Why the state is not saved, if it is not.
    pub fn trouble(&self) -> Option<String> {
        self.0.borrow().trouble.clone()
    }

    async fn write(&self, state: &Arc<StateDir>) -> bool {
        let (Some(stored), state) = (self.0.borrow().unsaved.clone(), state.clone()) else { return true };
        let copy = stored.clone();
        let saved = tokio::task::spawn_blocking(move || state.save(&copy)).await.unwrap_or_else(|it| Err(it.into()));
        let trouble =
            saved.err().map(|error| format!("cannot store the address, so a restart would change it ({error})"));
        match (&trouble, self.trouble()) {
            (Some(trouble), None) => warn!("{trouble}: check --state-dir"),
            (None, Some(_)) => info!("the address is stored again"),
            _ => {}
        }
        let succeeded = trouble.is_none();
        self.0.send_modify(|slot| {
            slot.unsaved.take_if(|unsaved| succeeded && *unsaved == stored);
            slot.trouble = trouble;
        });
        succeeded
    }
}

impl Storing {
    pub async fn finish(self) {
        self.task.abort();
        self.store.write(&self.state).await;
    }
}
