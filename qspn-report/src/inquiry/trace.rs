//! Follows the way to an address by asking each router on it where it sends the packets, and then the way back.

use std::net::IpAddr;

use qspn_core::wire::overlay::{Ip, MAX_TRAIL};
use qspn_hier::{Address, Plan};

use super::inquirer::{Inquiry, Outcome, summary_of};
use crate::{
    question::{Ask, Failure, Whom},
    summary::{ReportedLink, Summary, WayEnd},
    view::{HopView, LegEnd, LegView, LinkView, RouterView, TraceView},
};

/// Why a router is asked.
enum Step {
    /// It is the first of a leg.
    Start,
    /// The last hop sends to it over this link.
    Next(Box<ReportedLink>),
    /// It has the address, and the last hop would not tell the way on.
    Skip,
}

pub struct Trace {
    plan: Plan,
    goes_back: bool,
    /// The last is under way.
    legs: Vec<LegView>,
    /// Of the routers on the present leg.
    addresses: Vec<Option<Address>>,
    step: Step,
    question: Option<Ask>,
}

impl Trace {
    /// From our own router, and back.
    pub fn new(plan: Plan, ip: IpAddr) -> Self {
        Self { goes_back: true, ..Self::one_way(plan, None, ip) }
    }

    pub fn one_way(plan: Plan, from: Option<Whom>, ip: IpAddr) -> Self {
        let (legs, addresses, question) = (vec![LegView::new(ip)], Vec::new(), Some(Ask::summary(from, Some(ip))));
        Self { plan, goes_back: false, legs, addresses, step: Step::Start, question }
    }

    pub fn finish(self) -> TraceView {
        let mut legs = self.legs.into_iter();
        TraceView { there: legs.next(), back: legs.next() }
    }

    fn ask(&mut self, step: Step, whom: Whom) {
        self.step = step;
        self.question = Some(Ask::summary(Some(whom), self.legs.last().map(|leg| leg.ip)));
    }

    /// Gives the leg's end, unless it goes on.
    fn add_hop(&mut self, summary: &Summary, follows_gap: bool) -> Option<LegEnd> {
        let leg = self.legs.last_mut()?;
        let has_looped = !follows_gap && self.addresses.contains(&summary.address);
        self.addresses.push(summary.address);
        let router = RouterView::of(&self.plan, summary);
        leg.hops.push(HopView { router, link: None, other_ways: 0, follows_gap });
        let Some(way) = &summary.way else { return Some(LegEnd::NoRoute) };
        leg.prefix = way.prefix.map(|network| network.0.to_string());
        let link = way.links.first().and_then(|&index| summary.links.get(usize::from(index)));
        match (way.end, link) {
            _ if has_looped || leg.hops.len() > MAX_TRAIL => Some(LegEnd::Loop),
            (WayEnd::HERE, _) => Some(match way.prefix {
                None => LegEnd::Router,
                Some(network) if network.0.length() == 0 => LegEnd::Uplink,
                Some(_) => LegEnd::Lan,
            }),
            (WayEnd::HOST_ROUTE, _) => Some(LegEnd::HostRoute),
            (WayEnd::ONWARD, None) => Some(LegEnd::NoRoute),
            (WayEnd::ONWARD, Some(link)) => {
                let hop = leg.hops.last_mut()?;
                (hop.link, hop.other_ways) = (Some(LinkView::of(summary, link)), way.links.len() - 1);
                match link.address.filter(|address| self.plan.admits(address)) {
                    Some(next) if link.release >= 3 => self.ask(Step::Next(Box::new(link.clone())), Whom::Router(next)),
                    Some(_) => return self.add_silent_hop(link, Failure::OldRelease),
                    None => return self.add_silent_hop(link, Failure::NoAddress),
                }
                None
            }
            _ => Some(LegEnd::Unknown),
        }
    }

    fn add_silent_hop(&mut self, link: &ReportedLink, failure: Failure) -> Option<LegEnd> {
        let leg = self.legs.last_mut()?;
        let (router, ip) = (RouterView::behind(&self.plan, link, failure), leg.ip);
        leg.hops.push(HopView { router, link: None, other_ways: 0, follows_gap: false });
        self.addresses.push(None);
        if link.address.is_some() && link.address == self.plan.node_at(ip) {
            return Some(LegEnd::Router);
        }
        // One skip is enough: whoever answers it holds the address, or is wrong.
        if leg.hops.iter().any(|hop| hop.follows_gap) {
            return Some(LegEnd::Unknown);
        }
        self.ask(Step::Skip, Whom::Holder(Ip(ip)));
        None
    }

    fn turn_back(&mut self) {
        let (Some(&Some(start)), Some(&Some(end)), [there]) =
            (self.addresses.first(), self.addresses.last(), &self.legs[..])
        else {
            return;
        };
        let mut ips = self.plan.hosts(start, None);
        if let Some(ip) = ips.find(|ip| ip.is_ipv4() == there.ip.is_ipv4())
            && start != end
            && there.end.has_arrived()
        {
            self.addresses.clear();
            self.legs.push(LegView::new(ip));
            self.ask(Step::Start, Whom::Router(end));
        }
    }
}

impl Inquiry for Trace {
    fn next_question(&mut self, _: u32) -> Option<Ask> {
        self.question.take()
    }

    fn take(&mut self, _: u32, outcome: Outcome) {
        let end = match (summary_of(outcome), std::mem::replace(&mut self.step, Step::Start)) {
            (Ok(mut summary), step) => {
                summary.address = summary.address.filter(|address| self.plan.admits(address));
                self.add_hop(&summary, matches!(step, Step::Skip))
            }
            (Err(failure), Step::Next(link)) => self.add_silent_hop(&link, failure),
            (Err(_), _) => Some(LegEnd::Unknown),
        };
        if let Some((leg, end)) = self.legs.last_mut().zip(end) {
            leg.end = end;
            if self.goes_back {
                self.turn_back();
            }
        }
    }
}
