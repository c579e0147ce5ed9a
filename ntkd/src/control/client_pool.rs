//! The clients that a listener serves at one time.

use std::{collections::VecDeque, io, pin::Pin, time::Duration};

use actix_rt::task::JoinHandle;
use tokio::time::timeout;
use tracing::debug;

use crate::task;

/// After a failure to accept, most likely for want of descriptors.
pub(super) const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Slow clients cannot keep others out: each has a time limit, and a full pool closes its oldest to admit another.
pub(super) struct ClientPool {
    /// What the clients connect to, for the log.
    name: &'static str,
    clients: VecDeque<JoinHandle<()>>,
    capacity: usize,
    patience: Duration,
}

impl ClientPool {
    pub fn new(name: &'static str, capacity: usize, patience: Duration) -> Self {
        Self { name, clients: VecDeque::new(), capacity, patience }
    }

    pub fn admit(&mut self, exchange: Pin<Box<dyn Future<Output = io::Result<()>>>>) {
        let Self { name, capacity, patience, .. } = *self;
        self.clients.retain(|client| !client.is_finished());
        if self.clients.len() == capacity
            && let Some(oldest) = self.clients.pop_front()
        {
            debug!("dropped the oldest client of {name}: it serves {capacity} at once");
            oldest.abort();
        }
        let exchange = timeout(patience, exchange);
        self.clients.push_back(task::spawn(async move {
            match exchange.await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => debug!("dropped a client of {name}: {error}"),
                Err(_) => debug!("dropped a client of {name}: it took over {} s", patience.as_secs()),
            }
        }));
    }
}
