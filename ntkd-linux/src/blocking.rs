//! Runs calls that may block for good on a thread of their own: a file system can hang, and a socket's options can
//! wait for a lock that the whole host shares.
//!
//! The thread ends with its work, so an idle daemon has none. Unlike tokio's pool, it does not hold up an exit.

use std::{io, sync::mpsc, thread, time::Duration};

use tokio::sync::oneshot;

/// A file system that takes longer than this counts as hung.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Not generic, so that each use adds little code.
fn spawn(work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    thread::Builder::new().spawn(work).map(drop)
}

/// Starts the work, whose result the receiver gets.
pub(crate) fn start<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<oneshot::Receiver<T>> {
    let (sender, receiver) = oneshot::channel();
    spawn(Box::new(move || drop(sender.send(work()))))?;
    Ok(receiver)
}

/// Other tasks run meanwhile. The work goes on if the future is dropped.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    start(work)?.await.map_err(io::Error::other)
}

/// Blocks the caller for at most `patience`. It must not be called on the routing thread while that routes.
pub fn within<T: Send + 'static>(patience: Duration, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (sender, mut receiver) = oneshot::channel();
    wait_for(patience, Box::new(move || drop(sender.send(work()))))?;
    receiver.try_recv().map_err(|_| hung())
}

/// Not generic, since the standard channel costs 8 KiB of code for each type. actix has one of this type already.
fn wait_for(patience: Duration, work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    let (sender, done) = mpsc::channel();
    spawn(Box::new(move || {
        work();
        let _ = sender.send(Ok(()));
    }))?;
    done.recv_timeout(patience).map_err(|_| hung())?
}

pub fn hung() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the file system does not answer")
}
