//! [`Kernel`](state::Kernel), which holds all the other parts and puts their work in order.

pub mod interference;
pub mod lifecycle;
pub mod monitor;
pub mod notifications;
pub mod probing;
pub mod repair;
pub mod state;
pub mod sync;
