//! What a client sends on the control socket, and the line that it gets back.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlCommand {
    Status,
    Neighbours,
    Routes,
    Route,
    Map,
    Identities,
    Watch,
    Reload,
    Migrate,
    Prefixes,
    Names,
    Resolve,
    Gateways,
    Clients,
    Drain,
    EndDrain,
    /// How a drain is going.
    Draining,
    /// Questions for reports follow, as [`super::batches`] has it.
    Inquire,
}

/// Not a tagged enum, for which serde would bring a second reader along.
#[derive(Serialize, Deserialize)]
pub struct ControlRequest {
    pub command: ControlCommand,
    /// For `route` and `resolve`.
    pub address: Option<String>,
    /// For `migrate`.
    pub level: Option<u8>,
}

impl From<ControlCommand> for ControlRequest {
    fn from(command: ControlCommand) -> Self {
        Self { command, address: None, level: None }
    }
}

/// The line that answers a request, from the JSON of its view.
pub fn answer_line(outcome: anyhow::Result<String>) -> String {
    match outcome {
        Ok(view) => format!("{{\"ok\":{view}}}\n"),
        Err(error) => {
            tracing::debug!("refused a control request: {error:#}");
            format!("{{\"error\":{}}}\n", serde_json::Value::from(format!("{error:#}")))
        }
    }
}
