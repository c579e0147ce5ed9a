//! Finds the way to an address outside the mesh's own range.
//!
//! Rules decide between the host's routes and the announced ones. So the kernel is asked which it picks, and the
//! table of prefixes explains the answer.

use std::net::IpAddr;

use anyhow::{Context, Result};
use qspn_prefix::{PrefixReport, PrefixState, covers};
use tokio::time::timeout;

use super::{
    backend::{Audience, Backend},
    prefix_table::{PrefixCursor, PrefixDescriber},
};
use crate::{
    blocking,
    kernel::{MatchedRoute, matching_route},
    view::{HostRouteView, OutsideView, OutsideWay},
};

/// With a `length`, only a route that holds the whole prefix counts.
pub(super) async fn find(backend: &Backend, ip: IpAddr, length: Option<u8>, audience: Audience) -> Result<OutsideView> {
    let (daemon, length) = (&*backend.daemon, length.unwrap_or(u8::MAX));
    let describer = PrefixDescriber::new(daemon).await;
    let (mut covering, mut cursor) = (Vec::new(), PrefixCursor::default());
    while let Some(page) = cursor.next_page(daemon).await? {
        covering.extend(page.into_iter().filter(|it| it.prefix.contains(ip) && it.prefix.length() <= length));
    }
    let is_refused = |report: &&PrefixReport| matches!(report.state, PrefixState::Refused(_));
    let used = covering.iter().filter(|it| !is_refused(it)).max_by_key(|it| it.prefix.length());
    let longest = covering.iter().max_by_key(|it| it.prefix.length());

    let matched = match audience {
        Audience::Owner => ask_kernel(ip).await?,
        Audience::Others if used.is_some_and(|it| it.state == PrefixState::Announced && it.prefix.length() > 0) => {
            let is_announced = |it: &MatchedRoute| used.is_some_and(|own| covers(own.prefix, it.prefix));
            ask_kernel(ip).await?.filter(is_announced).map(|route| MatchedRoute { gateway: None, ..route })
        }
        // Of the host's other routes only the default counts, or others could search for its private networks.
        Audience::Others if used.is_some_and(|it| it.prefix.length() > 0) => None,
        Audience::Others => {
            let anywhere = if ip.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0; 16]) };
            let default = ask_kernel(anywhere).await?.filter(|it| it.prefix.length() == 0);
            default.map(|route| MatchedRoute { gateway: None, ..route })
        }
    };
    let host_route =
        matched.filter(|it| it.protocol != daemon.settings.route_protocol() && it.prefix.length() <= length);
    let way = match used.map(|it| (it.state, it.prefix.length())) {
        Some((PrefixState::Announced, 1..)) => OutsideWay::Own,
        _ if host_route.is_some() => OutsideWay::Host,
        Some((PrefixState::Announced, 0)) => OutsideWay::Own,
        Some((_, 0)) => OutsideWay::Gateway,
        Some(_) => OutsideWay::Announced,
        None => OutsideWay::None,
    };
    Ok(OutsideView {
        way,
        prefix: used.map(|report| describer.view(report)),
        refused: longest.filter(is_refused).map(|report| describer.view(report)),
        host_route: host_route.map(|MatchedRoute { prefix, is_local, interface, gateway, .. }| HostRouteView {
            prefix: prefix.to_string(),
            local: is_local,
            interface,
            via: gateway,
        }),
    })
}

async fn ask_kernel(ip: IpAddr) -> Result<Option<MatchedRoute>> {
    // The start of a default route. The kernel would take it for the host itself, so an address from the ranges for
    // documentation, which has no route of its own, stands in.
    let ip = match ip {
        IpAddr::V4(ip) if ip.is_unspecified() => [192, 0, 2, 255].into(),
        IpAddr::V6(ip) if ip.is_unspecified() => [0x2001, 0xdb8, 0xffff, 0xffff, 0, 0, 0, 1].into(),
        ip => ip,
    };
    let answer = timeout(blocking::PATIENCE, blocking::run(move || matching_route(ip))).await;
    let answer = answer.ok().context("the kernel does not answer: look in `dmesg` for a hung driver")?;
    answer.flatten().context("cannot ask the kernel for its route")
}
