//! Reads single values from their text. Each error says what to write instead.

use std::{net::SocketAddr, ops::RangeInclusive, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use qspn_core::units::parse_duration;
use qspn_hier::{Prefix, Scheme};
use tracing::Level;

use super::layers;
use crate::log::LogFormat;

pub(super) fn scheme(text: &str) -> Result<Scheme> {
    #[cfg(feature = "bls")]
    let bls = Some(Scheme::Bls);
    #[cfg(not(feature = "bls"))]
    let bls = None;
    let scheme = layers::one_of(text, &[("ed25519", Some(Scheme::Ed25519)), ("bls", bls)])?;
    scheme.context("this ntkd was built without BLS signatures: rebuild it with `--features bls`")
}

pub(super) fn prefix(text: &str) -> Result<Option<Prefix>> {
    Ok(if is_off(text) { None } else { Some(text.parse()?) })
}

pub(super) fn listener(text: &str) -> Result<Option<SocketAddr>> {
    let address = text.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    let address = address.map(Some).or(is_off(text).then_some(None));
    address.with_context(|| format!("{text:?} is not an address and a port: write 127.0.0.1:PORT, [::]:PORT or off"))
}

/// From a second to ten years, which no clock overflows on. `off` is zero.
pub(super) fn period(text: &str) -> Result<Duration> {
    const RANGE: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3650 * 86400);
    const CURE: &str = "write one number with its unit, such as 90min, 36h, 7d or 2w, or off";
    ensure!(!text.ends_with('M'), "{text:?} could be minutes or months: {CURE}");
    let period = if is_off(text) { Some(Duration::ZERO) } else { parse_duration(text).ok() };
    let period = period.filter(|period| period.is_zero() || RANGE.contains(period));
    period.with_context(|| format!("{text:?} is not a time from 1s to 3650d: {CURE}"))
}

pub(super) fn is_off(text: &str) -> bool {
    switch(text).is_ok_and(|on| !on)
}

pub(super) fn switch(text: &str) -> Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => bail!("{text:?} is neither true nor false"),
    }
}

/// The items of a list, which may have commas or white space between them.
pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| it == ',' || it.is_whitespace()).filter(|word| !word.is_empty())
}

pub(super) fn path(text: &str) -> Result<PathBuf> {
    ensure!(!text.is_empty(), "the path is empty");
    Ok(text.into())
}

pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    move |text| match text.parse().ok().filter(|value| range.contains(value)) {
        Some(value) => Ok(value),
        None => bail!("{text:?} is not a whole number from {} to {}", range.start(), range.end()),
    }
}

pub(super) fn log_format(text: &str) -> Result<LogFormat> {
    layers::one_of(text, &[("text", LogFormat::Text), ("json", LogFormat::Json)])
}

pub(super) fn log_level(text: &str) -> Result<Level> {
    layers::one_of(
        text,
        &[("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)],
    )
}
