//! A link's delay, loss and bandwidth, from the columns or properties that name them.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use qspn_core::units::{parse_duration, parse_rate, parse_share};

use crate::text::{quoted, trim};

const MAX_DELAY: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct LinkQuality {
    pub delay: Option<Duration>,
    pub loss: Option<f64>,
    pub bandwidth: Option<u64>,
    round_trip: Option<Duration>,
    /// The share of frames that arrive in each direction, as batman-adv and olsrd publish it.
    arriving: [Option<f64>; 2],
}

#[derive(Clone, Copy, PartialEq)]
enum QualityKind {
    Delay,
    Loss,
    Bandwidth,
    RoundTrip,
    /// In the first or the second direction.
    Arriving(usize),
}

/// What a heading such as `delay_ms` or `Loss (%)` says of the values under it.
#[derive(Clone)]
pub(super) struct Property {
    heading: String,
    kind: QualityKind,
    /// For values that have none of their own.
    unit: String,
}

impl Property {
    /// Fails if both name the same quality, since either could be meant.
    pub fn differs_from(&self, other: &Self) -> Result<()> {
        let (first, second) = (quoted(&other.heading), quoted(&self.heading));
        ensure!(self.kind != other.kind, "{first} and {second} name the same thing: rename or remove one");
        Ok(())
    }

    pub fn is_published_quality(&self) -> bool {
        matches!(self.kind, QualityKind::Arriving(_))
    }

    /// `None` for a heading that names anything else.
    pub fn named(heading: &str) -> Option<Self> {
        const NAMES: [(&str, QualityKind); 14] = [
            ("delay", QualityKind::Delay),
            ("latency", QualityKind::Delay),
            ("loss", QualityKind::Loss),
            ("packetloss", QualityKind::Loss),
            ("bandwidth", QualityKind::Bandwidth),
            ("bw", QualityKind::Bandwidth),
            ("rate", QualityKind::Bandwidth),
            ("bitrate", QualityKind::Bandwidth),
            ("capacity", QualityKind::Bandwidth),
            ("rtt", QualityKind::RoundTrip),
            ("sourcetq", QualityKind::Arriving(0)),
            ("targettq", QualityKind::Arriving(1)),
            ("lq", QualityKind::Arriving(0)),
            ("nlq", QualityKind::Arriving(1)),
        ];
        let heading = trim(heading);
        // The Internet Topology Zoo's name for bits a second.
        let plain = if heading == "LinkSpeedRaw" { "rate_bit" } else { heading };
        let plain: String = plain.chars().filter(|&c| c.is_alphanumeric() || "%/".contains(c)).take(40).collect();
        NAMES.into_iter().find_map(|(name, kind)| {
            let (start, unit) = plain.split_at_checked(name.len())?;
            let unit = match unit.to_lowercase().as_str() {
                "pc" | "pct" | "percent" => "%",
                "rate" | "ratio" => "",
                _ => unit,
            };
            let property = Self { heading: heading.to_owned(), kind, unit: unit.to_owned() };
            // Files give a bare `rtt` in any unit.
            let is_optional = unit.is_empty() && kind != QualityKind::RoundTrip;
            let known_unit = || is_optional || LinkQuality::default().set(&property, "1").is_ok();
            (start.eq_ignore_ascii_case(name) && known_unit()).then_some(property)
        })
    }
}

impl LinkQuality {
    /// Takes `value` as `property`. A blank value sets nothing.
    pub fn set(&mut self, property: &Property, value: &str) -> Result<()> {
        let value = trim(value);
        if ["", "-", "null", "none", "na", "n/a"].iter().any(|blank| value.eq_ignore_ascii_case(blank)) {
            return Ok(());
        }
        let unit = if value.ends_with(|c: char| c.is_ascii_digit()) { property.unit.as_str() } else { "" };
        self.set_kind(property.kind, &format!("{value}{unit}"))
            .map_err(|cause| anyhow!("in {}, {cause}", quoted(&property.heading)))
    }

    /// Takes a value that has no heading but says what it is, as `20ms` does. False if it does not.
    pub fn set_unnamed(&mut self, field: &str) -> Result<bool> {
        let kind = match field {
            _ if !field.starts_with(|c: char| c.is_ascii_digit() || "-.".contains(c)) => return Ok(false),
            _ if field.ends_with('%') => QualityKind::Loss,
            _ if parse_rate(field).is_ok() => QualityKind::Bandwidth,
            // `20m` is more likely a length than minutes.
            _ if field.ends_with(['s', 'S']) => QualityKind::Delay,
            _ => return Ok(false),
        };
        self.set_kind(kind, field).map(|()| true)
    }

    pub fn has_published_quality(&self) -> bool {
        self.arriving != [None; 2]
    }

    /// Fills what this lacks from `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            delay: self.delay.or(other.delay),
            loss: self.loss.or(other.loss),
            bandwidth: self.bandwidth.or(other.bandwidth),
            round_trip: self.round_trip.or(other.round_trip),
            arriving: [0, 1].map(|way| self.arriving[way].or(other.arriving[way])),
        }
    }

    /// With the delay and the loss that follow from the rest, unless they are given. Simulated links are the same both
    /// ways, and with the geometric mean as many round trips succeed as on the real one.
    pub fn resolved(self) -> Self {
        let [there, back] = self.arriving;
        let arriving = there.or(back).zip(back.or(there)).map(|(there, back)| (there * back).sqrt());
        Self {
            delay: self.delay.or(self.round_trip.map(|time| time / 2)),
            loss: self.loss.or(arriving.map(|share| 1.0 - share)),
            bandwidth: self.bandwidth,
            ..Self::default()
        }
    }

    fn set_kind(&mut self, kind: QualityKind, value: &str) -> Result<()> {
        match kind {
            QualityKind::Delay | QualityKind::RoundTrip => {
                let delay = parse_duration(value)?;
                ensure!(delay <= MAX_DELAY, "{} is more than the limit of 1h", quoted(value));
                *(if kind == QualityKind::Delay { &mut self.delay } else { &mut self.round_trip }) = Some(delay);
            }
            QualityKind::Arriving(way) => self.arriving[way] = Some(parse_share(value)?),
            QualityKind::Loss => self.loss = Some(parse_share(value)?),
            QualityKind::Bandwidth => self.bandwidth = Some(parse_rate(value)?),
        }
        Ok(())
    }
}
