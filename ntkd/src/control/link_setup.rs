//! What `status` says of links that others have set up in a way that harms routing: 802.11s that forwards by itself,
//! WireGuard that refuses the mesh's packets, and systemd-networkd that deletes routes.
//!
//! None of these settings announces its changes, so they are read for each `status`, and an idle daemon pays nothing.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Result;
use qspn_core::{PortId, link::LinkReport};
use qspn_hier::Prefix;
use qspn_prefix::PrefixState;
use tokio::{sync::Mutex, time::timeout};

use super::prefix_table::PrefixCursor;
use crate::{
    blocking,
    daemon::{Daemon, call},
    kernel::{self, AllowedIps, Interface, networkd},
    settings::InterfaceSettings,
};

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Findings {
    problems: Vec<String>,
    tunnels: Vec<(PortId, String, AllowedIps)>,
}

/// The thread that reads has the lock, so a driver that hangs holds one thread and no more.
#[derive(Default)]
pub(super) struct LinkSetup(Arc<Mutex<()>>);

impl LinkSetup {
    pub async fn problems(&self, daemon: &Daemon, links: &[LinkReport]) -> Result<Vec<String>> {
        let ports = call(&daemon.ports, |ports, _| ports.in_use()).await.unwrap_or_default();
        let reading = async {
            let turn = self.0.clone().lock_owned().await;
            blocking::run(move || (read(ports), drop(turn)).0).await
        };
        let findings = timeout(PATIENCE, reading).await.ok().and_then(Result::ok);
        let Findings { mut problems, tunnels } = findings.unwrap_or_default();
        for (port, name, allowed) in tunnels {
            if links.iter().filter(|link| link.key.port == port && link.trouble.is_none()).count() > 1 {
                problems.push(format!(
                    "interface {name} has several neighbours, but WireGuard ignores a route's next hop: give each \
                     neighbour a WireGuard interface of its own"
                ));
            } else if let Some(prefix) = first_refused(daemon, &allowed).await? {
                problems.push(format!(
                    "interface {name} drops packets for {prefix}: give its WireGuard peer AllowedIPs = 0.0.0.0/0, ::/0, \
                     and in wg-quick set Table = off"
                ));
            }
        }
        Ok(problems)
    }
}

/// A setting that cannot be read is taken to be right.
fn read(ports: Vec<(PortId, Interface, InterfaceSettings)>) -> Findings {
    let mut findings = Findings::default();
    if let Some((_, Interface { name, .. }, _)) = ports.iter().find(|(_, it, _)| networkd::manages(it.index))
        && let settings @ [_, ..] = &networkd::harmful_settings(Path::new("/"))[..]
    {
        findings.problems.push(format!(
            "systemd-networkd manages {name}, and deletes the mesh's routes or rules whenever it restarts: put {}=no \
             under [Network] in /etc/systemd/networkd.conf, and restart it",
            settings.join("=no and ")
        ));
    }
    for (port, Interface { index, name, is_radio, is_wireguard, .. }, settings) in ports {
        // With a fixed cost, the operator has chosen to treat all that the radios reach as one link.
        if is_radio && !settings.has_fixed_cost() && kernel::mesh_forwards(index).unwrap_or(false) {
            findings.problems.push(format!(
                "interface {name} forwards by 802.11s, so distant routers look like neighbours: run `iw dev {name} set \
                 mesh_param mesh_fwding=0` on every router, and keep that in its settings"
            ));
        }
        if is_wireguard && let Ok(allowed) = AllowedIps::of(index) {
            findings.tunnels.push((port, name, allowed));
        }
    }
    findings
}

/// Any route can move to the tunnel, and any source can arrive through it.
async fn first_refused(daemon: &Daemon, allowed: &AllowedIps) -> Result<Option<Prefix>> {
    let mut refused = daemon.plan.networks().find(|&network| !allowed.covers(network));
    let is_open = daemon.plan.networks().filter_map(|it| Prefix::around(it.start(), 0)).all(|all| allowed.covers(all));
    let mut cursor = PrefixCursor::default();
    while !is_open
        && refused.is_none()
        && let Some(page) = cursor.next_page(daemon).await?
    {
        refused =
            page.iter().find(|it| it.state == PrefixState::Taken && !allowed.covers(it.prefix)).map(|it| it.prefix);
    }
    Ok(refused)
}
