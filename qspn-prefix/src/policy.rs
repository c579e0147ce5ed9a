//! Which announced prefixes a router takes. It passes on only those, so that a filter makes no black hole.

use std::{fmt, str::FromStr};

use qspn_hier::{Plan, Prefix};

use crate::set::sorted;

/// Whether all of `inner` lies in `outer`. Wiring between our own crates, and no promise.
#[doc(hidden)]
pub fn covers(outer: Prefix, inner: Prefix) -> bool {
    outer.length() <= inner.length() && outer.contains(inner.start())
}

/// The prefixes inside a network whose lengths lie in a span.
///
/// It is written `172.16.0.0/12` for any length, `172.16.0.0/12:16-24` for those lengths, and `172.16.0.0/12:24` for
/// one. `default` stands for the two default routes, and is read by [`PrefixRange::parse_list`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixRange {
    network: Prefix,
    shortest: u8,
    longest: u8,
}

/// Text that is no [`PrefixRange`]. The message says what to write.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RangeError(String);

fn width(prefix: Prefix) -> u8 {
    if prefix.start().is_ipv4() { 32 } else { 128 }
}

impl PrefixRange {
    const PRIVATE: [&str; 5] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"];
    const DEFAULT: [&str; 2] = ["0.0.0.0/0:0", "::/0:0"];

    /// Reads ranges, and the words `private` (RFC 1918, 100.64.0.0/10 and fc00::/7), `default` and `none`.
    pub fn parse_list<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<Vec<Self>, RangeError> {
        let mut ranges = Vec::new();
        for word in words {
            let texts = match word.to_ascii_lowercase().as_str() {
                "private" => &Self::PRIVATE[..],
                "default" => &Self::DEFAULT,
                "none" => &[],
                _ => &[word],
            };
            for text in texts {
                ranges.push(text.parse()?);
            }
        }
        Ok(ranges)
    }

    /// Whether a prefix is in this range.
    pub fn contains(&self, prefix: Prefix) -> bool {
        covers(self.network, prefix) && (self.shortest..=self.longest).contains(&prefix.length())
    }

    /// Whether any prefix of this range lies in a network. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn reaches_into(&self, network: Prefix) -> bool {
        covers(network, self.network) || (covers(self.network, network) && network.length() <= self.longest)
    }
}

impl FromStr for PrefixRange {
    type Err = RangeError;

    fn from_str(text: &str) -> Result<Self, RangeError> {
        let (address, lengths) = text.split_once('/').unwrap_or((text, ""));
        let (length, span) = lengths.split_once(':').map_or((lengths, None), |(length, span)| (length, Some(span)));
        let network: Prefix = format!("{address}/{length}").parse().map_err(|_| {
            RangeError(format!(
                "{text:?} is not a range: write a network with no host bits, as in 172.16.0.0/12 or \
                 172.16.0.0/12:16-24, or one of the words private, default and none"
            ))
        })?;
        let (least, most) = (network.length(), width(network));
        let Some(span) = span else { return Ok(Self { network, shortest: least, longest: most }) };
        let (shortest, longest) = span.split_once('-').unwrap_or((span, span));
        match (shortest.parse(), longest.parse()) {
            (Ok(shortest), Ok(longest)) if least <= shortest && shortest <= longest && longest <= most => {
                Ok(Self { network, shortest, longest })
            }
            _ => Err(RangeError(format!(
                "{text:?} has lengths that {network} cannot hold: write them from {least} to {most}, the shorter first"
            ))),
        }
    }
}

impl fmt::Display for PrefixRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { network, shortest, longest } = *self;
        if (shortest, longest) == (network.length(), width(network)) {
            network.fmt(f)
        } else if shortest == longest {
            write!(f, "{network}:{shortest}")
        } else {
            write!(f, "{network}:{shortest}-{longest}")
        }
    }
}

/// What a router takes. By default that is private ranges and default routes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The operator's choice.
    pub accept: Vec<PrefixRange>,
    /// Sorted, and none inside another.
    host_networks: Vec<Prefix>,
    /// What the kernel cannot route, such as a whole family, or has refused.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub unroutable: Vec<PrefixRange>,
    /// Taken, but not passed on yet: the host first has to get ready for the neighbours' traffic to these.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub withheld: Vec<Prefix>,
}

/// Why a router does not take a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// It lies in the range of the mesh's own addresses.
    MeshRange,
    /// It is in none of the accepted ranges.
    NotAccepted,
    /// It lies in this network of the host.
    HostNetwork(Prefix),
    /// The kernel cannot route it.
    Unroutable,
    /// Its g-node has more prefixes than its share of the limits.
    OverLimit,
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MeshRange => f.write_str("it is inside the mesh's own range"),
            Self::NotAccepted => f.write_str("no range of `accept` has it"),
            Self::HostNetwork(network) => write!(f, "this host has its own route to {network}"),
            Self::Unroutable => f.write_str("the kernel cannot route it"),
            Self::OverLimit => f.write_str("its g-node announces more than its share of the limit"),
        }
    }
}

impl Default for Policy {
    fn default() -> Self {
        let accept = PrefixRange::parse_list(["private", "default"]).unwrap_or_default();
        Self { accept, host_networks: Vec::new(), unroutable: Vec::new(), withheld: Vec::new() }
    }
}

impl Policy {
    /// Sets the host's own networks and routes. It would not forward a prefix inside one of these as announced.
    pub fn set_host_networks(&mut self, networks: impl IntoIterator<Item = Prefix>) {
        self.host_networks = sorted(networks);
        self.host_networks.dedup_by(|later, earlier| covers(*earlier, *later));
    }

    fn host_network_around(&self, prefix: Prefix) -> Option<Prefix> {
        let before = self.host_networks.partition_point(|&network| network <= prefix).checked_sub(1)?;
        Some(self.host_networks[before]).filter(|&network| covers(network, prefix))
    }

    /// Whether a router of this network takes a prefix from others.
    pub fn judge(&self, plan: &Plan, prefix: Prefix) -> Result<(), Rejection> {
        if plan.networks().any(|network| covers(network, prefix)) {
            Err(Rejection::MeshRange)
        } else if !self.accept.iter().any(|range| range.contains(prefix)) {
            Err(Rejection::NotAccepted)
        } else if let Some(network) = self.host_network_around(prefix) {
            Err(Rejection::HostNetwork(network))
        } else if self.unroutable.iter().any(|range| range.contains(prefix)) {
            Err(Rejection::Unroutable)
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_read_back_and_hold_what_they_say() {
        for (text, inside, outside) in [
            ("172.16.0.0/12", "172.20.1.1/32", "172.0.0.0/11"),
            ("172.16.0.0/12:16-24", "172.17.0.0/16", "172.17.0.0/25"),
            ("::/0:0", "::/0", "0.0.0.0/0"),
            ("2001:db8::/32:48", "2001:db8:1::/48", "2001:db8:1::/64"),
        ] {
            let range: PrefixRange = text.parse().unwrap();
            assert_eq!(range.to_string(), text);
            assert_eq!([inside, outside].map(|it| range.contains(it.parse().unwrap())), [true, false], "{text}");
        }
        for text in ["", "172.16.0.1/12", "172.16.0.0", "172.16.0.0/12:8", "172.16.0.0/12:24-16", "::/0:129", "::/0:"] {
            assert!(text.parse::<PrefixRange>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_hosts_own_network_is_not_drawn_away_and_a_wider_prefix_is_taken() {
        let lan = "192.168.1.0/24".parse().unwrap();
        let mut policy = Policy::default();
        let others = ["192.168.9.0/24", "192.168.1.64/26", "172.16.0.0/16"].map(|text| text.parse().unwrap());
        policy.set_host_networks(others.into_iter().chain([lan]));
        let verdicts = ["192.168.1.128/25", "192.168.1.0/24", "192.168.0.0/16", "0.0.0.0/0", "0.0.0.0/1"]
            .map(|text| policy.judge(&Plan::default(), text.parse().unwrap()));
        let own = Err(Rejection::HostNetwork(lan));
        assert_eq!(verdicts, [own, own, Ok(()), Ok(()), Err(Rejection::NotAccepted)]);
    }
}
