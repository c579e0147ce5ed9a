//! Reads what an operator asks about names, and turns the machine's answers into views.

use anyhow::{Context, Result, bail};
use qspn_names::{ClaimReport, ClaimState, Name, Owner, Query, Resolution};

use crate::view::{ClaimStanding, ClaimView, OwnerView, ResolutionOutcome, ResolutionView};

/// An IP address, or a router's, host's or client's name with or without the domain.
pub fn query(text: &str, domain: &str) -> Result<Query> {
    if let Ok(ip) = text.parse::<std::net::IpAddr>() {
        return Ok(Query::Address(ip.to_canonical()));
    }
    let whole = text.strip_suffix('.').unwrap_or(text);
    let whole = whole.to_ascii_lowercase();
    let below = whole.strip_suffix(domain).and_then(|below| below.strip_suffix('.')).unwrap_or(&whole);
    let name = |label: &str| label.parse().with_context(|| format!("{text:?} is neither an address nor a name"));
    match Vec::from_iter(below.split('.'))[..] {
        [label] => Ok(Query::Name(name(label)?)),
        [client, router] => Ok(Query::Client(name(client)?, name(router)?)),
        _ => {
            bail!("{text:?} is neither an address nor a name directly under {domain}, nor a client's as in laptop.roof")
        }
    }
}

fn owner(owner: &Owner) -> OwnerView {
    OwnerView {
        router: owner.router.to_string(),
        key: owner.key.to_string(),
        addresses: owner.addresses.clone(),
        free_in_s: owner.free_in.as_secs(),
    }
}

pub fn claim(claim: &ClaimReport) -> ClaimView {
    let (state, owner) = match &claim.state {
        ClaimState::Held => (ClaimStanding::Held, None),
        ClaimState::Lost(winner) => (ClaimStanding::Lost, Some(owner(winner))),
        _ => (ClaimStanding::Pending, None),
    };
    ClaimView {
        name: claim.name.to_string(),
        state,
        addresses: claim.addresses.clone(),
        age_s: claim.age.as_secs(),
        holders: claim.holders.iter().map(ToString::to_string).collect(),
        owner,
    }
}

pub fn resolution(query: Query, resolution: Resolution, domain: &str) -> ResolutionView {
    let whole = |name: &Name| format!("{name}.{domain}");
    let (mut names, mut addresses, mut found) = (Vec::new(), Vec::new(), None);
    match query {
        Query::Name(name) => names.push(whole(&name)),
        Query::Client(client, router) => names.push(format!("{client}.{}", whole(&router))),
        Query::Address(ip) => addresses.push(ip),
        _ => {}
    }
    let outcome = match resolution {
        Resolution::Found(winner) => {
            (found, addresses) = (Some(owner(&winner)), winner.addresses);
            ResolutionOutcome::Found
        }
        Resolution::Named(given) => {
            names = given.iter().map(whole).collect();
            ResolutionOutcome::Found
        }
        Resolution::Client(leased) => {
            addresses = leased;
            ResolutionOutcome::Found
        }
        Resolution::ClientNamed(client, router) => {
            names = vec![format!("{client}.{}", whole(&router))];
            ResolutionOutcome::Found
        }
        Resolution::Reserved(winner) => {
            found = Some(owner(&winner));
            ResolutionOutcome::Reserved
        }
        Resolution::Free => ResolutionOutcome::Free,
        Resolution::Busy => ResolutionOutcome::Busy,
        Resolution::Outside => ResolutionOutcome::Outside,
        _ => ResolutionOutcome::NoAnswer,
    };
    ResolutionView { outcome, names, addresses, owner: found }
}
