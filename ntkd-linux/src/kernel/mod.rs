//! [`Kernel`](state::Kernel), which holds all the other parts and puts their work in order.

mod gateways;
mod lanes;
pub mod lans;
pub mod lifecycle;
pub mod monitor;
mod notifications;
mod prefixes;
mod probes;
mod refresh;
pub mod repairs;
pub mod state;
mod sync;
mod timers;
