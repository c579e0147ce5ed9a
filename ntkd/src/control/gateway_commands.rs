//! `ntkd gateways` and `ntkd drain`.

use std::{thread, time::Duration};

use anyhow::{Result, ensure};

use super::{
    query::{Query, ask, read},
    request::ControlCommand,
    table::{or_dash, render, with_header},
};
use crate::{
    log::plain,
    view::{DrainView, GatewayView, GatewaysView},
};

/// Traffic has ebbed once no more than so many packets pass in this time. Checks and probes never cease.
const CALM: Duration = Duration::from_secs(3);
const FEW_PACKETS: i64 = 6;

fn row(it: &GatewayView) -> Vec<String> {
    let state = |word: &Option<String>| or_dash(word.as_ref().map(|word| word.replace('_', " ")));
    let notes = [
        (it.preferred, "preferred"),
        (it.backup, "backup"),
        (it.draining, "draining"),
        (it.ends_tunnels, "ends tunnels"),
    ];
    let notes = Vec::from_iter(notes.into_iter().filter(|note| note.0).map(|note| note.1)).join(", ");
    vec![
        or_dash(it.name.as_ref()),
        it.address.clone(),
        it.id.clone(),
        it.cost.to_string(),
        state(&it.ipv4),
        state(&it.ipv6),
        notes,
    ]
}

pub fn gateways(query: &Query) -> Result<()> {
    query.show(ControlCommand::Gateways, |view: GatewaysView| {
        let table =
            with_header(&["NAME", "ADDRESS", "ID", "COST", "IPV4", "IPV6", "NOTES"], view.gateways.iter().map(row));
        let choices = view.choices.iter().map(|it| {
            vec![
                it.family.replace("ip", "IP"),
                format!("{}{}", it.reason, if it.tunnel { "; through a tunnel" } else { "" }),
            ]
        });
        let unknown =
            view.unknown.iter().map(|word| vec!["note".into(), format!("no gateway in view is called {word}")]);
        format!("{table}\n{}", render(choices.chain(unknown)))
    })
}

pub fn drain(query: &Query, waits: bool, ends: bool) -> Result<()> {
    let socket = query.socket()?;
    let mut answer = ask(&socket, &if ends { ControlCommand::EndDrain } else { ControlCommand::Drain }.into())?;
    let mut view: DrainView = read(&answer)?;
    let mut has_ebbed = !waits;
    while !has_ebbed {
        thread::sleep(CALM);
        answer = ask(&socket, &ControlCommand::Draining.into())?;
        let before = std::mem::replace(&mut view, read(&answer)?).packets;
        ensure!(view.since_s.is_some(), "the drain has been ended");
        let passed = view.packets - before;
        has_ebbed = passed <= FEW_PACKETS;
        if !has_ebbed {
            eprintln!("{} packets a second still pass{}", passed / CALM.as_secs() as i64, for_whom(&view));
        }
    }
    query.print(&answer, || {
        Ok(match (ends, waits) {
            (true, _) => "this router carries traffic again\n".into(),
            (_, true) => format!("this router's traffic has ebbed{}\n", for_whom(&view)),
            _ => "traffic now goes round this router: `ntkd drain --wait` returns once it has ebbed\n".into(),
        })
    })
}

fn for_whom(view: &DrainView) -> String {
    let whom = plain(&view.forwards_for.join(", ")).to_string();
    if whom.is_empty() { whom } else { format!("; it is the only way for some of the traffic of {whom}") }
}
