//! What follows the request `inquire` on the control socket.
//!
//! The command and the daemon take turns. Each sends a length of four bytes, big-endian, and so much MessagePack.

use anyhow::Result;
use qspn_hier::Plan;
use qspn_report::{Ask, Bytes};
use serde::{Deserialize, Serialize};

/// The answer to `inquire`: what a command needs to read addresses.
#[derive(Serialize, Deserialize)]
pub(super) struct MeshPlan {
    levels: String,
    prefixes: Vec<String>,
    internal_addresses: bool,
}

impl MeshPlan {
    pub fn of(plan: &Plan) -> Self {
        let prefixes = plan.networks().map(|network| network.to_string()).collect();
        Self { levels: plan.levels().to_string(), prefixes, internal_addresses: plan.has_internal_addresses() }
    }

    pub fn plan(&self) -> Result<Plan> {
        let family = |mark: char| self.prefixes.iter().find(|it| it.contains(mark)).map(|it| it.parse()).transpose();
        Ok(Plan::new(self.levels.parse()?, family('.')?, family(':')?, self.internal_addresses)?)
    }
}

/// The command's turn. It may have no new question.
#[derive(Serialize, Deserialize)]
pub(super) struct Questions {
    pub patience_ms: u32,
    pub asks: Vec<(u32, Ask)>,
}

/// The daemon's turn: each question's number, with that of its failure or with its report. It is empty after a second
/// without any, which shows each end that the other lives.
pub(super) type Answers = Vec<(u32, Option<u8>, Bytes)>;

pub(super) fn framed(batch: Vec<u8>) -> Vec<u8> {
    [&(batch.len() as u32).to_be_bytes()[..], &batch].concat()
}
