//! `ntkd prefixes`. A map knows only the g-node that a prefix comes from, so the owners are asked who they are.

use std::{io::Read, time::Duration};

use anyhow::{Context, Result, ensure};
use qspn_hier::Prefix;
use qspn_report::{
    Ask, Whom,
    inquiry::{Owners, Trace},
    view::{LegEnd, RouterView},
};
use serde_json::Value;

use super::{
    inquirer::Inquirer,
    remote::{RemoteQuery, ask_router},
};
use crate::{
    control::{
        lookup::LookupTarget,
        prefix_text,
        query::{UNREADABLE, read, send, unwrap_answer},
        request::ControlCommand,
        table::Columns,
    },
    stdout,
    view::{PrefixUse, PrefixView},
};

/// The list is wanted most while something is broken, so it does not wait long for an owner.
const OWNER_PATIENCE: Duration = Duration::from_secs(1);

/// Each router is its address and its name.
#[derive(Default)]
struct Announcers {
    own: Option<(String, Option<String>)>,
    gateways: Vec<(Prefix, (String, Option<String>))>,
    others: Owners,
}

fn parse(line: &str) -> Result<(Value, PrefixView, Prefix)> {
    let value = serde_json::from_str(line).context(UNREADABLE)?;
    let view: PrefixView = read(&value)?;
    let prefix = view.prefix.parse().context(UNREADABLE)?;
    Ok((value, view, prefix))
}

impl Announcers {
    fn find(inquirer: &mut Inquirer, whom: Option<Whom>, list: &str) -> Result<Self> {
        let (mut found, mut wanted, plan) = (Self::default(), Vec::new(), inquirer.plan);
        let label = |router: RouterView| Some((router.address?, router.name));
        inquirer.patience = OWNER_PATIENCE;
        for line in list.lines() {
            let (_, view, prefix) = parse(line)?;
            let router = view.router.and_then(|text| plan.node_at(LookupTarget::positions(&text, &plan)?.ip));
            match view.state {
                PrefixUse::Announced if found.own.is_none() => {
                    let summary = inquirer.ask(Ask::summary(whom.clone(), None))?.into_summary();
                    found.own = Some(summary.ok().and_then(|it| label(RouterView::of(&plan, &it))).unwrap_or_default());
                }
                PrefixUse::Taken if prefix.length() == 0 => {
                    let leg = inquirer.run(Trace::one_way(plan, whom.clone(), prefix.start()))?.finish().there;
                    let last = leg.filter(|leg| leg.end == LegEnd::Uplink).and_then(|mut leg| leg.hops.pop());
                    found.gateways.extend(last.and_then(|hop| Some((prefix, label(hop.router)?))));
                }
                PrefixUse::Taken if view.router_name.is_none() => wanted.push((prefix, router)),
                PrefixUse::Refused if view.router_name.is_none() && view.gnode.is_some() => {
                    wanted.push((prefix, router))
                }
                _ => {}
            }
        }
        found.others = inquirer.run(Owners::new(wanted))?;
        Ok(found)
    }

    fn complete(&self, line: &str) -> Result<Value> {
        let (mut value, view, prefix) = parse(line)?;
        let router = match view.state {
            PrefixUse::Announced => self.own.clone().filter(|(address, _)| !address.is_empty()),
            _ if prefix.length() == 0 => self.gateways.iter().find(|it| it.0 == prefix).map(|it| it.1.clone()),
            _ => self.others.of(prefix).map(|(address, name)| (address.to_string(), name.clone())),
        };
        // If the map names the router, another that announces the same prefix does not count.
        if let Some((address, name)) = router.filter(|it| view.router.as_ref().is_none_or(|known| *known == it.0))
            && let Some(fields) = value.as_object_mut()
        {
            fields.extend([("router".into(), address.into()), ("router_name".into(), name.into())]);
        }
        Ok(value)
    }
}

/// A line of JSON for each prefix. It stays text, which is smallest.
fn own_list(remote: &RemoteQuery) -> Result<String> {
    let (answer, mut stream) = send(&remote.query.socket()?, &ControlCommand::Prefixes.into())?;
    unwrap_answer(&answer)?;
    // All is read before any is printed, since the daemon does not wait for a pager.
    let mut text = String::new();
    let is_whole = stream.read_to_string(&mut text).is_ok() && (text == "\n" || text.ends_with("\n\n"));
    ensure!(is_whole, "the daemon broke off its list: is it overloaded, or stopping?");
    text.pop();
    Ok(text)
}

pub fn prefixes(remote: &RemoteQuery) -> Result<()> {
    let connect = || Inquirer::connect(&remote.query.socket()?);
    let (whom, list) = match &remote.at {
        None => (None, own_list(remote)?),
        Some(router) => {
            let (whom, list) = ask_router(&mut connect()?, router, &ControlCommand::Prefixes.into())?;
            (Some(whom), list.as_array().context(UNREADABLE)?.iter().map(|it| format!("{it}\n")).collect())
        }
    };
    // A daemon of an earlier release cannot ask, and its list is still worth printing.
    let announcers = connect().and_then(|mut it| Announcers::find(&mut it, whom, &list)).unwrap_or_default();
    if remote.query.json {
        let count = list.lines().count();
        stdout::print("[\n")?;
        for (line, number) in list.lines().zip(1..) {
            stdout::print(&format!("  {}{}\n", announcers.complete(line)?, if number < count { "," } else { "" }))?;
        }
        return stdout::print("]\n");
    }
    let row = |line: &str| read(&announcers.complete(line)?).map(prefix_text::row);
    let (header, mut columns) = (prefix_text::HEADER.map(String::from), Columns::default());
    columns.measure(&header);
    for line in list.lines() {
        columns.measure(&row(line)?);
    }
    stdout::print(&columns.line(&header))?;
    for line in list.lines() {
        stdout::print(&columns.line(&row(line)?))?;
    }
    Ok(())
}
