//! The runtime of a thread, and its tasks.

use std::{io, pin::Pin};

use actix_rt::task::JoinHandle;
use tokio::runtime::{Builder, Runtime};

/// How many ready descriptors one turn takes. The others wait for the next, and the default's buffer has 12 KiB.
const EVENTS: usize = 64;

pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().max_io_events_per_tick(EVENTS).build()
}

/// The future is boxed, since the runtime's own `spawn` costs 2 KiB of code for each type of future.
pub fn spawn(work: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
    actix_rt::spawn(Box::pin(work) as Pin<Box<dyn Future<Output = ()>>>)
}
