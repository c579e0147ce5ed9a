//! Which host names are this router's own. A site on the Internet can point a name of its own at a router, and have
//! its visitors' browsers read the page for it, so any other name is refused.

use std::net::{IpAddr, SocketAddr};

use crate::{
    control::{bind::is_foreign, gather},
    daemon::Daemon,
    view::ClaimStanding,
};

/// In lower case, with no port, brackets or final dot.
fn bare(header: &str) -> String {
    let host = match header.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|it| it.is_ascii_digit()) => host,
        _ => header,
    };
    host.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase()
}

fn is_held(ip: IpAddr) -> bool {
    ip.is_loopback() || !is_foreign(SocketAddr::new(ip, 0))
}

pub(super) async fn is_own(daemon: &Daemon, header: &str) -> bool {
    let host = bare(header);
    if let Ok(ip) = host.parse() {
        return is_held(ip);
    }
    let (label, domain) = host.split_once('.').unwrap_or((&host, ""));
    let hostname = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_ascii_lowercase();
    // OpenWrt's dnsmasq and multicast DNS give out these domains.
    let is_hostname = host == hostname || (label == hostname && ["lan", "local"].contains(&domain));
    if host == "localhost" || (is_hostname && !hostname.is_empty()) {
        return true;
    }
    let Ok(names) = gather::name_view(daemon).await else { return false };
    let mut claims = names.claims.iter().filter(|claim| claim.name == label && claim.state == ClaimStanding::Held);
    ["", &names.domain].contains(&domain) && claims.any(|claim| claim.addresses.iter().copied().any(is_held))
}
