//! Puts names into words: their problems, their rows in `status`, and what `names` and `resolve` print.

use std::net::IpAddr;

use ntkd_problems::{NameFault, Problem};

use super::{
    bridges::span,
    table::{render, with_header},
};
use crate::view::{
    ClaimStanding, ClaimView, NamesView, NextHopView, OwnerView, ResolutionOutcome, ResolutionView, named,
};

/// A claim is answered within a round trip, and within some seconds while the mesh repairs itself.
const LONG_PENDING_S: u64 = 30;

fn list(addresses: &[IpAddr]) -> String {
    Vec::from_iter(addresses.iter().map(IpAddr::to_string)).join(", ")
}

fn owner_text(OwnerView { router, key, .. }: &OwnerView) -> String {
    format!("the router at {router}, with key {key}")
}

/// A router with no address has that as its problem, and its claims cannot but wait.
pub(super) fn problems(names: &NamesView, has_address: bool) -> Vec<Problem> {
    let fault = |claim: &ClaimView| {
        let name = claim.name.clone();
        let Some(owner) = &claim.owner else {
            let is_stuck = claim.state == ClaimStanding::Pending && has_address && claim.age_s >= LONG_PENDING_S;
            return is_stuck.then_some(NameFault::Pending { name });
        };
        if names.key.as_ref() == Some(&owner.key) {
            return Some(NameFault::Cloned { name, router: owner.router.clone() });
        }
        let (free_in, key_file) = (span(owner.free_in_s).to_string(), names.key_file.clone());
        Some(NameFault::Lost { name, owner: owner_text(owner), free_in, key_file })
    };
    names.claims.iter().filter_map(fault).map(Problem::Name).collect()
}

pub(super) fn status_rows(names: &NamesView) -> [(&'static str, String); 2] {
    let claim = |claim: &ClaimView| match claim.state {
        ClaimStanding::Held => format!("{}.{}", claim.name, names.domain),
        state => format!("{}.{} ({})", claim.name, names.domain, state.word()),
    };
    [
        ("names", Vec::from_iter(names.claims.iter().map(claim)).join(", ")),
        ("dns", Vec::from_iter(names.dns.iter().map(ToString::to_string)).join(", ")),
    ]
}

pub(super) fn lacking_text(NextHopView { interface, via, name }: &NextHopView) -> String {
    format!(
        "neighbour {} on {} takes no part in names, so those behind it may not resolve: upgrade its ntkd, to a \
         build with names",
        named(via, name),
        interface.as_deref().unwrap_or("?")
    )
}

pub(super) fn table(names: NamesView) -> String {
    let row = |claim: &ClaimView| {
        let state = match &claim.owner {
            Some(owner) if names.key.as_ref() == Some(&owner.key) => format!("lost to a clone at {}", owner.router),
            Some(owner) => format!("lost to {}; free in {}", owner_text(owner), span(owner.free_in_s)),
            None => claim.state.word().into(),
        };
        let addresses = if claim.addresses.is_empty() { "-".into() } else { list(&claim.addresses) };
        let name = format!("{}.{}", claim.name, names.domain);
        vec![name, addresses, span(claim.age_s).to_string(), claim.holders.len().to_string(), state]
    };
    let claims = match names.claims.is_empty() {
        true if names.key.is_none() => {
            "this router claims no name: set `names`, and if that is set, see `ntkd status`\n".into()
        }
        true => "this router claims no name\n".into(),
        false => with_header(&["NAME", "ADDRESSES", "AGE", "HOLDERS", "STATE"], names.claims.iter().map(row)),
    };
    let key = names.key.as_ref().map_or("none".into(), |key| format!("{key}, in {}", names.key_file));
    let records = format!("{} kept for the mesh", names.records);
    format!("{claims}\n{}", render([vec!["key".into(), key], vec!["records".into(), records]]))
}

/// A line for each pair, as in /etc/hosts.
pub(super) fn pairs(found: &ResolutionView) -> String {
    render(found.addresses.iter().flat_map(|ip| found.names.iter().map(move |name| vec![ip.to_string(), name.clone()])))
}

/// Why a lookup has found nothing. `None` if it has.
pub(super) fn failure(view: &ResolutionView) -> Option<String> {
    let asked = view.names.first().cloned().unwrap_or_else(|| list(&view.addresses));
    Some(match (view.outcome, &view.owner) {
        (ResolutionOutcome::Found, _) => return None,
        (ResolutionOutcome::Free, _) if view.names.is_empty() => format!("{asked} has no name"),
        (ResolutionOutcome::Free, _) => format!("nobody has the name {asked}"),
        (ResolutionOutcome::Outside, _) => format!("{asked} is neither in the mesh nor announced there"),
        (ResolutionOutcome::Reserved, Some(owner)) => format!(
            "{asked} belongs to {}, which cannot be reached or has lost that key; it falls free in {}",
            owner_text(owner),
            span(owner.free_in_s)
        ),
        (ResolutionOutcome::Busy, _) => format!("no answer for {asked}: too many lookups are under way, so try again"),
        _ if view.names.is_empty() => {
            format!(
                "no answer for {asked}: no router with names can be reached there; `ntkd route {asked}` shows the way"
            )
        }
        _ => format!("no answer for {asked}: those who would know could not be asked; try again, or see `ntkd status`"),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::view::DnsReplies;

    #[test]
    fn a_pending_claim_is_a_problem_once_it_has_waited_long_with_an_address() {
        let count = |state: &str, age_s: u64, has_address| {
            let claim = json!({ "name": "roof", "state": state, "addresses": [], "age_s": age_s, "holders": [] });
            let names = json!({
                "domain": "", "key_file": "", "claims": [claim], "records": 0, "in_use": true, "lookups": 0,
                "refused": 0, "forged": 0, "dns": [], "dns_replies": DnsReplies::default(),
            });
            problems(&serde_json::from_value(names).unwrap(), has_address).len()
        };
        assert_eq!(count("pending", 30, true), 1);
        assert_eq!([count("pending", 29, true), count("pending", 30, false), count("held", 30, true)], [0; 3]);
    }
}
