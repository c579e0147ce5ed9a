//! The settings for the LANs' clients: their networks, their leases, and what the mesh sees of them.

use anyhow::{Context, Result, bail, ensure};
use qspn_hier::{Plan, Prefix};
use qspn_prefix::{Policy, covers};

use super::{
    announce::{refuse_host_bits, unrouted_kind},
    layers::{Section, one_of},
    toml::{TomlEntry, quoted},
    values::{is_off, path, switch},
};
use crate::{
    kernel::DRAWN_LENGTH,
    sharing::{LanPrivacy, PoolSetting, Sharing},
};

/// Each draw goes through the whole pool.
const WIDEST_POOL: u8 = 10;
const PRIVACIES: [(&str, LanPrivacy); 3] =
    [("off", LanPrivacy::Off), ("names", LanPrivacy::Names), ("all", LanPrivacy::All)];

pub(super) fn read(top: &mut Section, plan: &Plan, sharing: Sharing) -> Result<Sharing> {
    let lan_privacy = top.get("lan_privacy", |text| {
        let privacy = if is_off(text) { LanPrivacy::Off } else { one_of(text, &PRIVACIES)? };
        ensure!(
            privacy != LanPrivacy::All || sharing.firewall,
            "`all` is a rule in ntkd's own table: set firewall = true too"
        );
        Ok(privacy)
    })?;
    let sharing = Sharing {
        dhcp: top.get("dhcp", switch)?.unwrap_or(false),
        dhcp_leases: top.get("dhcp_leases", |text| (!is_off(text)).then(|| path(text)).transpose())?.flatten(),
        resolv_file: top.get("resolv_file", path)?.unwrap_or(sharing.resolv_file.clone()),
        lan_pool: top.get("lan_pool", pool)?.unwrap_or(PoolSetting::Auto),
        lan_privacy: lan_privacy.unwrap_or(LanPrivacy::Off),
        ..sharing
    };
    for (pool, network) in sharing.pool().into_iter().cycle().zip(plan.networks()) {
        ensure!(
            !covers(pool, network) && !covers(network, pool),
            "lan_pool: {pool} overlaps the mesh's own range {network}: set lan_pool to another private range, or to off"
        );
    }
    Ok(sharing)
}

fn pool(text: &str) -> Result<PoolSetting> {
    const CURE: &str = "write an IPv4 range such as 172.24.0.0/13, auto or off";
    if text.eq_ignore_ascii_case("auto") || is_off(text) {
        return Ok(if is_off(text) { PoolSetting::Off } else { PoolSetting::Auto });
    }
    refuse_host_bits(text)?;
    let pool = text.parse().ok().filter(|pool: &Prefix| pool.start().is_ipv4());
    let pool = pool.with_context(|| format!("{text:?} is no pool: {CURE}"))?;
    ensure!(
        (WIDEST_POOL..=DRAWN_LENGTH).contains(&pool.length()),
        "each LAN draws a /{DRAWN_LENGTH}, so write a range from /{WIDEST_POOL} to /{DRAWN_LENGTH}"
    );
    if let Some(kind) = unrouted_kind(pool) {
        bail!("{pool} is {kind}: {CURE}");
    }
    Ok(PoolSetting::Given(pool))
}

pub(super) fn entries(sharing: &Sharing) -> [TomlEntry; 5] {
    let pool = match sharing.lan_pool {
        PoolSetting::Auto => "auto".into(),
        PoolSetting::Off => "off".into(),
        PoolSetting::Given(pool) => pool.to_string(),
    };
    let privacy = PRIVACIES.iter().find(|it| it.1 == sharing.lan_privacy).map_or("off", |it| it.0);
    [
        ("lan_pool", quoted(&pool)),
        ("lan_privacy", quoted(&privacy)),
        ("dhcp", sharing.dhcp.to_string()),
        ("dhcp_leases", sharing.dhcp_leases.as_ref().map_or(quoted(&"off"), |file| quoted(&file.display()))),
        ("resolv_file", quoted(&sharing.resolv_file.display())),
    ]
}

/// What is allowed, but may not be what was meant.
pub(super) fn caveats(sharing: &Sharing, plan: &Plan) -> impl Iterator<Item = String> {
    let idle =
        (sharing.dhcp && sharing.lans.is_empty()).then(|| "dhcp does nothing without an interface in `lan`".into());
    let has_ipv4 = plan.networks().any(|network| network.start().is_ipv4());
    let unrouted =
        sharing.pool().filter(|_| !has_ipv4).map(|_| "the mesh routes no IPv4, so no LAN draws a network".into());
    let public = sharing.pool().filter(|&pool| has_ipv4 && Policy::default().judge(plan, pool).is_err());
    let public =
        public.map(|pool| format!("the default `accept` takes only private ranges: add {pool} to it on every router"));
    [idle, unrouted, public].into_iter().flatten()
}
