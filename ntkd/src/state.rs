//! `state.json`: the id and the address that a node keeps across restarts. docs/reference/files.md gives the format.

use anyhow::{Context, Result, ensure};
use qspn_core::wire::SystemId;
use qspn_hier::{Address, Level, Levels, Position};
use qspn_identity::{Seat, Stored};
use serde::{Deserialize, Serialize};
use tracing::warn;

const VERSION: u64 = 1;

/// A file or a folder is another daemon's, or a newer release's. The text has the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotOurs(pub String);

#[derive(Serialize, Deserialize)]
struct StateFile {
    version: u64,
    id: String,
    levels: String,
    address: Option<Vec<u32>>,
    eldership: u32,
    /// G-nodes, each as its positions from the top down.
    #[serde(default)]
    holds: Vec<Vec<u32>>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

/// Gives the state, and the levels under which its address was chosen.
pub fn parse(bytes: &[u8]) -> Result<(Stored, Levels)> {
    let Versioned { version } = serde_json::from_slice(bytes)?;
    if version > VERSION {
        let cure = "upgrade, or move the file away and take a new address";
        return Err(NotOurs(format!("is of version {version}, from a newer ntkd: {cure}")).into());
    }
    ensure!(version == VERSION, "there never was a version {version}");
    let StateFile { id, levels, address, eldership, holds, .. } = serde_json::from_slice(bytes)?;
    let levels: Levels = levels.parse()?;
    let gnode = |positions: &[u32]| {
        ensure!(positions.iter().all(|&number| u32::from(Position::from(number)) == number), "a position is too large");
        let level =
            usize::from(levels.depth()).checked_sub(positions.len()).context("too many positions for the levels")?;
        let position = |at: Level| positions.get(usize::from(levels.depth() - 1 - at)).copied().unwrap_or(0).into();
        Ok((Address::from_fn(levels.depth(), position), level as Level))
    };
    let address = address.as_deref().map(gnode).transpose()?;
    ensure!(address.is_none_or(|(_, level)| level == 0), "too few positions for the levels");
    let system = SystemId(u64::from_str_radix(&id, 16).context("the id is not hexadecimal")?);
    let mut stored = Stored::new(system, address.map(|(address, _)| Seat { address, eldership }));
    stored.holds = holds.iter().map(|positions| gnode(positions)).collect::<Result<_>>()?;
    Ok((stored, levels))
}

/// What a node with these levels can use of the file.
pub fn resume(bytes: &[u8], levels: Levels) -> Option<Stored> {
    let (stored, stored_levels) = parse(bytes).ok()?;
    if stored_levels == levels {
        return Some(stored);
    }
    warn!("the stored address is for --levels {stored_levels}, so this node takes a new one");
    Some(Stored::new(stored.system, None))
}

pub fn render(stored: &Stored, levels: Levels) -> Result<Vec<u8>> {
    let positions =
        |(gnode, level): (Address, Level)| (level..gnode.depth()).rev().map(|at| gnode.position(at).into()).collect();
    let record = StateFile {
        version: VERSION,
        id: stored.system.to_string(),
        levels: levels.to_string(),
        address: stored.seat.map(|seat| positions((seat.address, 0))),
        eldership: stored.seat.map_or(0, |seat| seat.eldership),
        holds: stored.holds.iter().copied().map(positions).collect(),
    };
    let mut bytes = serde_json::to_vec(&record)?;
    bytes.push(b'\n');
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release has to read this.
    const VERSION_1: &[u8] = include_bytes!("../golden/state-1.json");

    #[test]
    fn version_1_reads_and_writes_as_released() {
        let address = Address::try_from(Vec::from([12, 0, 255].map(Position::from))).unwrap();
        let mut stored = Stored::new(SystemId(0x00c0_ffee_1234_5678), Some(Seat { address, eldership: 7 }));
        stored.holds = vec![(address.sibling(qspn_hier::Coordinate::new(1, 9.into())), 1)];
        assert_eq!(parse(VERSION_1).unwrap(), (stored.clone(), Levels::default()));
        assert_eq!(render(&stored, Levels::default()).unwrap(), VERSION_1);
    }

    #[test]
    fn a_newer_version_is_told_from_damage() {
        assert!(parse(br#"{"version":2,"all":"different"}"#).unwrap_err().is::<NotOurs>());
        for length in 0..VERSION_1.len() - 1 {
            assert!(!parse(&VERSION_1[..length]).unwrap_err().is::<NotOurs>(), "{length}");
        }
    }
}
