//! The parts that every machine is built from, each written once. Wiring between our own crates, and no promise.
//!
//! | to | use |
//! | --- | --- |
//! | do something at a time | [`Timer`], or [`Timers`] for one for each key; [`earliest`] to name a machine's deadline |
//! | do something soon, but not too often | [`Throttle`] |
//! | wait longer after each failure | [`Backoff`], with the [`Waits`] that it goes through |
//! | match answers to our questions, and ask again | [`Requests`] |
//! | pass a flood on once, or remember something for a while | [`SeenSet`] |
//! | refuse what comes too fast | [`Pace`] |
//! | keep many things in order | [`OrderedMap`], [`OrderedSet`] |
//! | choose a duration | [`bases`] |

mod backoff;
pub mod bases;
mod ordered;
mod pace;
mod requests;
mod seen;
mod timers;

pub use self::{
    backoff::{Backoff, Waits, jitter},
    ordered::{OrderedMap, OrderedSet},
    pace::Pace,
    requests::{Request, Requests},
    seen::SeenSet,
    timers::{Throttle, Timer, Timers, earliest},
};
