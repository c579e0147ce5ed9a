//! Runs calls that may block for good on a thread of their own: a file system can hang, and a socket's options can
//! wait for a lock that the whole host shares.
//!
//! The thread ends with its work, so an idle daemon has none. Unlike tokio's pool, it does not hold up an exit.

use std::{io, sync::mpsc, thread, time::Duration};

use tokio::sync::oneshot;

/// A file system that takes longer than this counts as hung.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Not generic, so that each use adds little code.
pub(crate) fn spawn(work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    thread::Builder::new().spawn(work).map(drop)
}

/// Other tasks run meanwhile. The work goes on if the future is dropped.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (sender, receiver) = oneshot::channel();
    spawn(Box::new(move || drop(sender.send(work()))))?;
    receiver.await.map_err(io::Error::other)
}

/// Blocks the caller for at most `patience`. It must not be called on the routing thread while that routes.
pub fn within<T: Send + 'static>(patience: Duration, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (sender, receiver) = mpsc::sync_channel(1);
    spawn(Box::new(move || drop(sender.send(work()))))?;
    receiver.recv_timeout(patience).map_err(|_| hung())
}

pub fn hung() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the file system does not answer")
}
