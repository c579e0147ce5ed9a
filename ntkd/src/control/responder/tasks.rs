//! The tasks that serve DNS sockets, and how long they wait for an answer.

use std::time::Duration;

use actix_rt::task::JoinHandle;

/// Stub resolvers wait 5 s, so SERVFAIL reaches them before they give up.
pub(super) const LOOKUP_PATIENCE: Duration = Duration::from_secs(4);

/// The tasks that hold the sockets. They end when this is dropped.
#[derive(Default)]
pub(super) struct SocketTasks(pub Vec<JoinHandle<()>>);

impl SocketTasks {
    /// Returns when the ports are free.
    pub async fn close(&mut self) {
        while let Some(task) = self.0.pop() {
            task.abort();
            let _ = task.await;
        }
    }
}

impl Drop for SocketTasks {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}
