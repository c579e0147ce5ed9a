//! The control socket: a client sends one line of JSON and gets one back, which for `watch` the events follow.

pub mod client;
mod crowd;
pub mod exporter;
mod gather;
mod lookup;
pub mod map;
mod metrics;
pub mod server;
pub mod table;
pub mod view;
mod watch;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
enum Request {
    Status,
    Neighbours,
    Routes,
    Route { address: String },
    Map,
    Identities,
    Watch,
    Reload,
    Migrate { level: u8 },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response<T> {
    Ok(T),
    Error(String),
}
