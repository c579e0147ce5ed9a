//! The settings for what a gateway's line is worth, and for a router's own choice of gateway.

use anyhow::{Context, Result, ensure};
use qspn_core::units::parse_rate;

use super::{
    interface::rate,
    layers::Section,
    toml::{TomlEntry, array, quoted},
    values::{is_off, number, switch, words},
};
use crate::sharing::Sharing;

/// As much as a link's highest fixed cost.
const MAX_COST: u32 = 1_000_000;
const MAX_WORDS: usize = 16;
/// Below this not even a gateway's checks would fit.
const LEAST_LIMIT: u64 = 8000;

pub(super) fn read(top: &mut Section, sharing: Sharing) -> Result<Sharing> {
    let speed = |text: &str| if is_off(text) { Ok(None) } else { Ok(Some(parse_rate(text)?)) };
    let firewall =
        top.get("firewall", |text| switch(text).context("it says whether ntkd keeps an nftables table of its own"))?;
    let gateway_limit = top.get("gateway_limit", |text| {
        let limit = speed(text)?;
        ensure!(limit.is_none() || firewall == Some(true), "it is a rule in ntkd's own table: set firewall = true too");
        ensure!(
            limit.is_none_or(|bits| bits >= LEAST_LIMIT),
            "{text:?} lets nothing through: write a rate such as 10mbit"
        );
        Ok(limit)
    })?;
    let gateway_prefer = top.get("gateway_prefer", gateways)?.unwrap_or_default();
    let gateway_avoid = top.get("gateway_avoid", |text| {
        let avoided = gateways(text)?;
        let both = avoided.iter().find(|word| gateway_prefer.contains(word));
        ensure!(both.is_none(), "{} is in gateway_prefer too: take it out of one", both.map_or("", String::as_str));
        Ok(avoided)
    })?;
    Ok(Sharing {
        gateway_cost: top.get("gateway_cost", number(0..=MAX_COST))?.unwrap_or(0),
        gateway_bandwidth: top.get("gateway_bandwidth", speed)?.flatten(),
        gateway_backup: top.get("gateway_backup", switch)?.unwrap_or(false),
        gateway_limit: gateway_limit.flatten(),
        gateway_prefer,
        gateway_avoid: gateway_avoid.unwrap_or_default(),
        firewall: firewall.unwrap_or(false),
        ..sharing
    })
}

fn gateways(text: &str) -> Result<Vec<String>> {
    let words = Vec::from_iter(words(text).map(str::to_ascii_lowercase));
    ensure!(words.len() <= MAX_WORDS, "it has more than {MAX_WORDS} entries, and a router knows no more gateways");
    for word in &words {
        let is_label = word.len() <= 63 && word.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '-');
        ensure!(
            is_label,
            "{word:?} is neither a name nor an id: write one as `ntkd gateways` shows it, with no domain"
        );
    }
    Ok(words)
}

pub(super) fn entries(sharing: &Sharing) -> [TomlEntry; 7] {
    let speed = |bits: Option<u64>| bits.map_or(quoted(&"off"), rate);
    [
        ("gateway_cost", sharing.gateway_cost.to_string()),
        ("gateway_bandwidth", speed(sharing.gateway_bandwidth)),
        ("gateway_backup", sharing.gateway_backup.to_string()),
        ("gateway_limit", speed(sharing.gateway_limit)),
        ("gateway_prefer", array(&sharing.gateway_prefer)),
        ("gateway_avoid", array(&sharing.gateway_avoid)),
        ("firewall", sharing.firewall.to_string()),
    ]
}
