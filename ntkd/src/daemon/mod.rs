//! The actors. All but the kernel's share one thread, on which nothing may block: the log has a thread of its own, and
//! files and the opening and closing of sockets go through [`crate::blocking`].
//!
//! ```text
//!                    frames       messages         ETPs        routes         changes
//! sockets ─► FrameReader ─► Link ─────────► System ─────► Map ───────► System ─► KernelQueue ─► KernelActor
//!    ▲            │           │                │ signals    │ view                                 │
//!    │  strangers ▼    probes │                └► Identity ◄┘                                      │
//!    ├───────── Radar ◄───────┴─── all that is sent                                                │
//! PortsActor ◄─────────────────────────────────────── interfaces ──────────────────────────────────┘
//! ```
//!
//! `Radar`, `Link`, `System`, `Identity` and `Map` are the protocol's machines. Each runs in a `driver`, and every
//! arrow that leaves one is an output, which the `dispatcher` carries out. `actors` starts them all.
//!
//! The radar also hears from `traffic` how busy each port is, and from `radios` how fast each neighbour is.
//!
//! Only a link's queue of frames has a hard limit. The others stay short because the readers take a few frames at a
//! turn, so hellos never wait behind more than one turn's map work.

mod actors;
mod call;
mod clock;
mod dispatcher;
mod driver;
mod event_log;
mod gateways;
mod kernel;
mod kernel_queue;
mod mailbox;
pub mod memory;
#[cfg(feature = "names")]
mod names;
mod notify;
mod open_port;
mod ports;
mod prefix_log;
mod probes;
mod radios;
mod reader;
mod readiness;
mod reload;
mod reports;
mod send_health;
mod service;
mod store;
mod timers;
mod traffic;
mod watchdog;

#[cfg(feature = "names")]
pub use self::names::Names;
pub use self::{
    actors::{Daemon, OpenedState, open_state},
    call::call,
    notify::notify,
    ports::PortInUse,
    reports::Session,
};
