//! Writes the reports that the service orders.

use std::{net::IpAddr, rc::Rc};

use anyhow::{Context, Result, bail};
use qspn_report::{
    Exit, ReportedProblem, Summary, Topic, Way, WayEnd,
    service::{Order, ReportInput, Subject},
};
use serde::Serialize;

use super::privacy::Privacy;
use crate::{
    control::{
        backend::{Audience, Backend},
        clients, gather, machines, outside,
        prefix_table::{PrefixCursor, PrefixDescriber},
        request::{ControlCommand, ControlRequest, answer_line},
    },
    task,
    view::{InternetWay, OutsideWay, Status, UplinkUse},
};

/// A hub may have one for each neighbour. `status --at` lists them all.
const MAX_PROBLEMS: usize = 32;

pub async fn write_orders(backend: Rc<Backend>) {
    loop {
        for order in backend.daemon.reports.orders().await {
            let backend = backend.clone();
            task::spawn(async move { write(&backend, order).await });
        }
    }
}

async fn write(backend: &Backend, Order { ticket, is_local, subject }: Order) {
    let describer = PrefixDescriber::new(&backend.daemon).await;
    let announced = describer.sharing.announced.iter().map(|own| own.prefix).collect();
    let writer = Writer { backend, describer, privacy: Privacy { plan: backend.daemon.plan, announced } };
    let report = match subject {
        Subject::Summary(mut summary, toward) => match writer.fill(&mut summary, toward, is_local).await {
            Ok(()) => ReportInput::Summary(ticket, summary),
            // The daemon is stopping.
            Err(_) => return,
        },
        Subject::Command(line) => ReportInput::Command(ticket, answer_line(writer.answer(&line).await).into()),
    };
    backend.daemon.reports.deliver(report);
}

struct Writer<'a> {
    backend: &'a Backend,
    describer: PrefixDescriber,
    privacy: Privacy,
}

fn encode<T: Serialize>(mut view: T, clean: impl FnOnce(&mut T)) -> Result<String> {
    clean(&mut view);
    Ok(serde_json::to_string(&view)?)
}

impl Writer<'_> {
    async fn status(&self) -> Result<Status> {
        let mut status = gather::status(self.backend, Audience::Others).await?;
        self.privacy.status(&mut status);
        Ok(status)
    }

    /// Only what reads. Nothing can be changed from afar.
    async fn answer(&self, line: &[u8]) -> Result<String> {
        let ControlRequest { command, address, .. } =
            serde_json::from_slice(line).ok().context("that router does not understand this request")?;
        let (daemon, privacy) = (&*self.backend.daemon, &self.privacy);
        match command {
            ControlCommand::Status => encode(self.status().await?, |_| {}),
            ControlCommand::Neighbours => {
                encode(gather::neighbours(daemon).await?, |all| all.iter_mut().for_each(|it| privacy.neighbour(it)))
            }
            ControlCommand::Routes => {
                encode(gather::routes(daemon).await?, |all| all.iter_mut().for_each(|it| privacy.route(it)))
            }
            ControlCommand::Route => {
                let address = address.context("the request names no address")?;
                encode(gather::lookup(self.backend, &address, Audience::Others).await?, |it| privacy.lookup(it))
            }
            ControlCommand::Names => encode(gather::name_view(daemon).await?, |it| privacy.names(it)),
            ControlCommand::Prefixes => self.prefixes().await,
            _ => bail!("that router takes this command only from its own control socket"),
        }
    }

    /// It stops once the list is too long to send, which the service then tells the asker.
    async fn prefixes(&self) -> Result<String> {
        let (mut list, mut cursor) = (String::new(), PrefixCursor::default());
        while list.len() <= Topic::COMMAND.limit()
            && let Some(page) = cursor.next_page(&self.backend.daemon).await?
        {
            for report in &page {
                list.extend([&encode(self.describer.view(report), |it| self.privacy.prefix(it))?, ","]);
            }
        }
        Ok(format!("[{}]", list.trim_end_matches(',')))
    }

    async fn fill(&self, summary: &mut Summary, toward: Option<IpAddr>, is_local: bool) -> Result<()> {
        let (daemon, status) = (&*self.backend.daemon, self.status().await?);
        summary.name = summary.address.and_then(|own| self.describer.labels.router(own)).map(|it| it.as_str().into());
        (summary.version, summary.uptime_s) = (status.version.as_str().into(), Some(status.uptime_s));
        summary.problems.extend(status.problem_details.iter().take(MAX_PROBLEMS).map(|it| ReportedProblem {
            code: it.code.as_str().into(),
            cause: it.cause.as_str().into(),
            cure: it.cure.as_str().into(),
        }));
        summary.exits.extend(status.internet.iter().map(|it| Exit {
            is_ipv4: it.family == "ipv4",
            has_uplink: it.way == InternetWay::Uplink && it.uplink != UplinkUse::Dead,
            link: None,
        }));
        summary.clients = clients::count_for_others(daemon);
        summary.keys = daemon.settings.key_ids();
        let settings = daemon.reports.settings.borrow().clone();
        (summary.location, summary.contact, summary.services) =
            (settings.location, settings.contact, settings.services);
        self.fill_links(summary).await;
        for report in &self.backend.prefixes.summary(daemon).await?.defaults_and_own {
            summary.add_prefix(report);
        }
        match toward {
            Some(ip) => self.fill_way(summary, ip, is_local).await,
            None => Ok(()),
        }
    }

    async fn fill_links(&self, summary: &mut Summary) {
        let daemon = &*self.backend.daemon;
        let (reports, signals) = (machines::links(daemon).await, self.backend.link_setup.signals(daemon).await);
        for link in &mut summary.links {
            let Some((key, hop)) = link.local else { continue };
            if let Some(report) = reports.iter().find(|report| report.key == key) {
                link.set_measurements(report);
            }
            link.interface = self.describer.labels.interface(key.port).unwrap_or_default().as_str().into();
            link.signal = signals.iter().find(|it| it.0 == hop && it.1 < 0).map(|it| it.1.unsigned_abs());
        }
    }

    /// The unspecified address stands for the mesh's own way to a gateway.
    async fn fill_way(&self, summary: &mut Summary, ip: IpAddr, is_local: bool) -> Result<()> {
        let mut cursor = PrefixCursor::default();
        while let Some(page) = cursor.next_page(&self.backend.daemon).await? {
            page.iter().for_each(|report| summary.follow_prefix(report, ip));
        }
        if is_local
            && !ip.is_unspecified()
            && let Ok(view) = outside::find(self.backend, ip, None, Audience::Owner).await
        {
            let is_default = view.host_route.is_some_and(|route| route.prefix.ends_with("/0"));
            let is_shared_uplink = is_default && summary.way.as_ref().is_some_and(|way| way.end == WayEnd::HERE);
            if view.way == OutsideWay::Host && !is_shared_uplink {
                summary.way = Some(Way { end: WayEnd::HOST_ROUTE, prefix: None, links: Vec::new() });
            }
        }
        Ok(())
    }
}
