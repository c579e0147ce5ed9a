//! The control socket: a client sends one line of JSON and gets one back.

pub mod client;
mod gather;
pub mod server;
pub mod table;
pub mod view;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
enum Request {
    Status,
    Neighbours,
    Routes,
    Identities,
    Migrate { level: u8 },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response<T> {
    Ok(T),
    Error(String),
}
