//! Reads the prefixes that the system knows of, a page at a time, and is the daemon's end of `ntkd prefixes`.

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use qspn_hier::{Address, Prefix};
use qspn_prefix::{MAX_ANNOUNCED, PrefixReport, PrefixState, Rejection};
use tokio::{io::AsyncWriteExt, net::UnixStream, sync::Mutex, time::timeout};

use super::labels::Labels;
use crate::{
    daemon::{Daemon, call},
    kernel::{PrefixSource, SharingReport},
    view::{PrefixCounts, PrefixUse, PrefixView, RefusalKind},
};

/// So many prefixes are read at a turn, and then the protocol has the thread again.
const PAGE: usize = 256;
/// How long a request waits for the kernel's thread. `status` reports one that hangs.
const KERNEL_PATIENCE: Duration = Duration::from_secs(1);
/// A summary serves `status` and the metrics for this many times as long as it took to make.
const SUMMARY_LIFE: u32 = 50;
const MAX_SUMMARY_LIFE: Duration = Duration::from_secs(10);

/// What `status` and reports need of the table.
#[derive(Clone, Default)]
pub(super) struct PrefixSummary {
    pub counts: PrefixCounts,
    /// The default routes, and all that this router announces.
    pub defaults_and_own: Vec<PrefixReport>,
    /// One of those that a limit keeps out.
    pub over_limit: Option<PrefixReport>,
    /// For each family, one of those that lie in a network of the host.
    pub clashes: Vec<Prefix>,
    /// This router's own that another announces too.
    pub announced_twice: Vec<Prefix>,
}

impl PrefixSummary {
    fn add(&mut self, report: PrefixReport) {
        match report.state {
            PrefixState::Announced => self.counts.announced += 1,
            PrefixState::Taken => self.counts.taken += 1,
            _ => self.counts.refused += 1,
        }
        if report.state == PrefixState::Refused(Rejection::OverLimit) {
            self.counts.over_limit += 1;
            self.over_limit.get_or_insert_with(|| report.clone());
        }
        if matches!(report.state, PrefixState::Refused(Rejection::HostNetwork(_)))
            && self.clashes.iter().all(|known| known.start().is_ipv4() != report.prefix.start().is_ipv4())
        {
            self.clashes.push(report.prefix);
        }
        if report.state == PrefixState::Announced && report.holders > 0 {
            self.announced_twice.push(report.prefix);
        }
        if report.prefix.length() == 0 || report.state == PrefixState::Announced {
            self.defaults_and_own.push(report);
        }
    }
}

/// Goes through the table in order. The table may change between two pages.
#[derive(Default)]
pub(super) struct PrefixCursor(Option<Prefix>);

impl PrefixCursor {
    /// `None` at the end.
    pub async fn next_page(&mut self, daemon: &Daemon) -> Result<Option<Vec<PrefixReport>>> {
        let start = self.0;
        if start.is_some() {
            // Lets the runtime look at its sockets and timers.
            tokio::task::yield_now().await;
        }
        let page = daemon.mailboxes.system.inspect(move |system| system.prefixes_after(start, PAGE)).await;
        let page = page.context("the daemon is stopping")?;
        let Some(last) = page.last() else { return Ok(None) };
        self.0 = Some(last.prefix);
        Ok(Some(page))
    }
}

/// The latest summary and when it expires, so that frequent requests cost little however many prefixes there are.
#[derive(Default)]
pub(super) struct PrefixTable(Mutex<Option<(PrefixSummary, Instant)>>);

impl PrefixTable {
    pub async fn summary(&self, daemon: &Daemon) -> Result<PrefixSummary> {
        let mut latest = self.0.lock().await;
        let start = Instant::now();
        if let Some((summary, _)) = latest.as_ref().filter(|(_, expiry)| start < *expiry) {
            return Ok(summary.clone());
        }
        let (mut summary, mut cursor, mut count) = (PrefixSummary::default(), PrefixCursor::default(), 0);
        while let Some(page) = cursor.next_page(daemon).await? {
            count += page.len();
            for report in page {
                summary.add(report);
            }
        }
        let expiry = Instant::now() + (start.elapsed() * SUMMARY_LIFE).min(MAX_SUMMARY_LIFE);
        *latest = (count > PAGE).then(|| (summary.clone(), expiry));
        Ok(summary)
    }
}

/// Adds to a report what only the driver knows.
pub(super) struct PrefixDescriber {
    pub labels: Labels,
    pub sharing: SharingReport,
}

impl PrefixDescriber {
    pub async fn new(daemon: &Daemon) -> Self {
        let sharing = timeout(KERNEL_PATIENCE, call(&daemon.kernel, |kernel, _| kernel.sharing_report())).await;
        Self { labels: Labels::new(daemon).await, sharing: sharing.ok().flatten().unwrap_or_default() }
    }

    /// How many more prefixes the host has to announce than a router may.
    pub fn excess(&self) -> usize {
        self.sharing.announced.len().saturating_sub(MAX_ANNOUNCED) + self.sharing.unlisted
    }

    fn unannounced_view(&self, prefix: Prefix) -> PrefixView {
        PrefixView {
            prefix: prefix.to_string(),
            state: PrefixUse::Refused,
            source: self.source(prefix),
            refusal: Some(RefusalKind::OverLimit),
            reason: Some(format!("this router has more than {MAX_ANNOUNCED} to announce")),
            gnode: None,
            cost: None,
            next_hops: Vec::new(),
            holders: 0,
            router: None,
            router_name: None,
        }
    }

    fn gateway_name(&self, router: Address) -> Option<String> {
        self.sharing
            .choice
            .gateways
            .iter()
            .find(|it| it.gateway.address == router)?
            .gateway
            .terms
            .names
            .first()
            .cloned()
    }

    fn source(&self, prefix: Prefix) -> Option<String> {
        let index = self.sharing.announced.binary_search_by_key(&prefix, |own| own.prefix).ok()?;
        Some(match &self.sharing.announced.get(index)?.source {
            PrefixSource::Setting(announcement) => announcement.to_string(),
            PrefixSource::Pool => "lan_pool".into(),
            PrefixSource::Gateway => "gateway".into(),
        })
    }

    pub fn view(&self, report: &PrefixReport) -> PrefixView {
        let (state, rejection) = match report.state {
            PrefixState::Announced => (PrefixUse::Announced, None),
            PrefixState::Taken => (PrefixUse::Taken, None),
            PrefixState::Refused(rejection) => (PrefixUse::Refused, Some(rejection)),
            _ => (PrefixUse::Refused, None),
        };
        let router = report.gnode.filter(|&(_, level)| level == 0 && state != PrefixUse::Announced).map(|it| it.0);
        PrefixView {
            prefix: report.prefix.to_string(),
            state,
            source: if state == PrefixUse::Announced { self.source(report.prefix) } else { None },
            refusal: rejection.map(refusal_kind),
            reason: rejection.map(|rejection| rejection.to_string()),
            gnode: report.gnode.map(|(address, level)| address.label(level)),
            cost: report.cost.map(|cost| cost.0),
            next_hops: report.next_hops.iter().map(|&hop| self.labels.next_hop(hop)).collect(),
            holders: report.holders,
            router: router.map(|router| router.to_string()),
            router_name: router.and_then(|router| self.labels.router(router).or_else(|| self.gateway_name(router))),
        }
    }
}

fn refusal_kind(rejection: Rejection) -> RefusalKind {
    match rejection {
        Rejection::MeshRange => RefusalKind::MeshRange,
        Rejection::NotAccepted => RefusalKind::NotAccepted,
        Rejection::HostNetwork(_) => RefusalKind::HostNetwork,
        Rejection::Unroutable => RefusalKind::Unroutable,
        Rejection::OverLimit => RefusalKind::OverLimit,
        _ => RefusalKind::Other,
    }
}

/// Writes one prefix a line, and an empty line at the end. So they are never all in memory.
pub(super) async fn write_listing(daemon: &Daemon, client: &mut UnixStream) -> io::Result<()> {
    let (describer, mut cursor) = (PrefixDescriber::new(daemon).await, PrefixCursor::default());
    let mut announced = Vec::new();
    while let Some(page) = cursor.next_page(daemon).await.map_err(io::Error::other)? {
        announced.extend(page.iter().filter(|it| it.state == PrefixState::Announced).map(|it| it.prefix));
        client.write_all(&lines(&mut page.iter().map(|report| describer.view(report)))?).await?;
    }
    // The system keeps no record of those of the host's prefixes that the limit leaves out.
    let own = describer.sharing.announced.iter().map(|own| own.prefix);
    let left_out = Vec::from_iter(own.filter(|it| announced.binary_search(it).is_err()).take(describer.excess()));
    for page in left_out.chunks(PAGE) {
        client.write_all(&lines(&mut page.iter().map(|&prefix| describer.unannounced_view(prefix)))?).await?;
        tokio::task::yield_now().await;
    }
    client.write_all(b"\n").await
}

fn lines(views: &mut dyn Iterator<Item = PrefixView>) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for view in views {
        serde_json::to_writer(&mut lines, &view)?;
        lines.push(b'\n');
    }
    Ok(lines)
}
