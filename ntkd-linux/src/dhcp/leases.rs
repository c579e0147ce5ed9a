//! Reads dnsmasq's lease file.

use std::{
    fs::File,
    io::Read,
    net::Ipv4Addr,
    path::Path,
    time::{Duration, SystemTime},
};

use super::plan::ServedLan;

/// dnsmasq gives no more leases than this.
const MAX_LEASES: usize = 1000;
const MAX_FILE: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub interface: String,
    pub ip: Ipv4Addr,
    pub mac: String,
    /// The client's own word. It is left out unless it has only letters, digits, hyphens and underscores.
    pub name: Option<String>,
    /// `None` for one that does not end.
    pub ends: Option<SystemTime>,
}

/// A line has the lease's end, the hardware address, the IP address, the name or `*`, and the client's id.
fn lease(line: &str, lans: &[ServedLan]) -> Option<Lease> {
    let mut words = line.split(' ');
    let (ends, mac, ip) = (words.next()?.parse().ok()?, words.next()?, words.next()?.parse::<Ipv4Addr>().ok()?);
    let is_plain = |name: &&str| {
        (1..64).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    };
    let lan = lans.iter().find(|lan| lan.ipv4.is_some_and(|(_, network)| network.contains(ip.into())))?;
    Some(Lease {
        interface: lan.name.clone(),
        ip,
        mac: mac.chars().filter(|it| it.is_ascii_hexdigit() || ":-".contains(*it)).take(64).collect(),
        name: words.next().filter(is_plain).map(str::to_ascii_lowercase),
        ends: SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(ends)).filter(|_| ends > 0),
    })
}

/// The IPv4 leases that still hold on these LANs, by address.
fn parse(text: &str, lans: &[ServedLan], now: SystemTime) -> Vec<Lease> {
    let leases = text.lines().filter_map(|line| lease(line, lans)).filter(|it| it.ends.is_none_or(|end| end > now));
    let mut leases = Vec::from_iter(leases.take(MAX_LEASES));
    tiny_sort::unstable::sort_by_key(&mut leases, |lease| lease.ip);
    leases
}

pub fn read(path: &Path, lans: &[ServedLan]) -> Vec<Lease> {
    let mut bytes = Vec::new();
    let _ = File::open(path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes));
    parse(&String::from_utf8_lossy(&bytes), lans, SystemTime::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_live_leases_of_our_lans_count_and_a_strange_name_is_left_out() {
        let ipv4 = Some(("172.24.0.1".parse().unwrap(), "172.24.0.0/24".parse().unwrap()));
        let lans = [ServedLan { name: "lan".into(), index: 2, mac: None, ipv4 }];
        let text = "200 02:01 172.24.0.12 LapTop *\n0 02:02 172.24.0.11 <b>\x1b *\n50 02:03 172.24.0.13 old *\n\
                    200 02:04 172.24.1.5 other *\nduid 00:01\n200 7 fd00::5 six *\n200 02:05 172.24.0.14 * *\n200";
        let leases = parse(text, &lans, SystemTime::UNIX_EPOCH + Duration::from_secs(100));
        let names = Vec::from_iter(leases.iter().map(|it| (it.ip.octets()[3], it.name.as_deref())));
        assert_eq!(names, [(11, None), (12, Some("laptop")), (14, None)]);
    }
}
