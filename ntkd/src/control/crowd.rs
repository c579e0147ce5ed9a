//! The clients that a listener serves at one time.

use std::{collections::VecDeque, io, pin::Pin, time::Duration};

use actix_rt::task::JoinHandle;
use tokio::time::timeout;

/// After a failure to accept, most likely for want of descriptors.
pub(super) const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Slow clients cannot keep others out: each has a time limit, and one too many displaces the one that came first.
pub(super) struct Crowd {
    clients: VecDeque<JoinHandle<()>>,
    most: usize,
    patience: Duration,
}

impl Crowd {
    pub fn new(most: usize, patience: Duration) -> Self {
        Self { clients: VecDeque::new(), most, patience }
    }

    pub fn admit(&mut self, conversation: Pin<Box<dyn Future<Output = io::Result<()>>>>) {
        self.clients.retain(|client| !client.is_finished());
        if self.clients.len() == self.most {
            self.clients.pop_front().inspect(|oldest| oldest.abort());
        }
        let conversation = timeout(self.patience, conversation);
        self.clients.push_back(actix_rt::spawn(async { drop(conversation.await) }));
    }
}
