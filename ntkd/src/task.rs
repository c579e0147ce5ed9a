//! Starts tasks on the current thread's runtime.

use std::pin::Pin;

use actix_rt::task::JoinHandle;

/// The future is boxed, since the runtime's own `spawn` costs 2 KiB of code for each type of future.
pub fn spawn(work: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
    actix_rt::spawn(Box::pin(work) as Pin<Box<dyn Future<Output = ()>>>)
}
