//! The daemon's side of names: it gives the system its settings and key, stores what it is told to, and passes
//! lookups on.

mod key;
mod lookups;
mod views;

use std::{cell::Cell, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use ntkd_problems::Problem;
use qspn_core::wire::overlay::ServiceNumber;
use qspn_hier::Address;
use qspn_identity::{System, driver::ServiceData};
use qspn_names::{ClaimState, NameInput, NameNotice, NameSettings, NamesReport, Query, Resolution};
use tokio::sync::{Notify, watch};
use tracing::{info, warn};

use self::{key::KeyHolder, lookups::PendingLookups};
use super::{
    clock::Clock,
    mailbox::Mailbox,
    service::{Directory, Pending, Service},
    store::{FileKind, StateFile, StateFolder},
};
use crate::{
    settings::{Naming, Settings},
    task,
    view::{DnsReplies, NamesView, ResolutionView},
};

const LOST_HEADER: &[u8] = b"ntkd lost names 1\n";
const LOST: FileKind = FileKind {
    name: "names.lost",
    is_private: true,
    unsaved: "cannot store which names are lost, so a restart would claim them again",
    unread: "names that were lost are claimed again",
    check: |bytes| {
        let records = bytes.strip_prefix(LOST_HEADER).context("its first line is unknown")?;
        ensure!(NameInput::can_restore(records), "its records cannot be read");
        Ok(())
    },
};
/// How long a command waits for a lookup. Its client waits longer.
const COMMAND_PATIENCE: Duration = Duration::from_secs(10);

pub struct Names {
    system: Mailbox<System>,
    clock: Clock,
    naming: watch::Sender<Naming>,
    key: KeyHolder,
    /// Signalled whenever the system has been given its settings.
    configured: Notify,
    lookups: PendingLookups,
    lost: StateFile,
    pub dns_replies: Cell<DnsReplies>,
}

impl Names {
    /// It reads the state folder, and so has to be called before routing starts.
    pub(super) fn start(system: Mailbox<System>, clock: Clock, naming: &Naming, folder: &mut StateFolder) -> Rc<Self> {
        let (key, lost) = (KeyHolder::open(folder, !naming.claims.is_empty()), folder.file(&LOST));
        let stored = folder.load(&lost).unwrap_or_default();
        let names = Rc::new(Self {
            system,
            clock,
            naming: watch::Sender::new(naming.clone()),
            key,
            configured: Notify::new(),
            lookups: PendingLookups::default(),
            lost,
            dns_replies: Cell::default(),
        });
        // What is left of a damaged file is not used, so that the file is made anew when the names are lost again.
        if let Some(records) = stored.strip_prefix(LOST_HEADER).filter(|records| NameInput::can_restore(records)) {
            names.send(NameInput::Restore(records.into()));
        }
        names.configure();
        task::spawn(names.clone().retry_key());
        names
    }

    fn send(&self, input: NameInput) {
        self.system.send(input.into());
    }

    fn configure(&self) {
        let (mut settings, naming) = (NameSettings::default(), self.naming.borrow());
        settings.key = self.key.key();
        settings.claims = naming.claims.clone();
        settings.name_time = naming.name_time;
        self.send(NameInput::Configure(settings));
        self.configured.notify_one();
    }

    async fn retry_key(self: Rc<Self>) {
        loop {
            self.configured.notified().await;
            while self.key.trouble().is_some() {
                self.key.file.back_off().await;
                if self.key.trouble().is_some() {
                    self.key.refresh(true).await;
                    self.configure();
                }
            }
        }
    }

    pub fn set_clients(&self, clients: Vec<qspn_names::Client>) {
        self.send(NameInput::Clients(clients));
    }

    /// The settings, now and after each reload.
    pub fn naming(&self) -> watch::Receiver<Naming> {
        self.naming.subscribe()
    }

    /// Ends with [`Resolution::NoAnswer`] if `patience` runs out.
    pub async fn look_up(&self, query: Query, patience: Duration) -> Resolution {
        self.lookups.wait(patience, |number| self.send(NameInput::Lookup(number, query))).await
    }

    async fn report(&self) -> Option<NamesReport> {
        let clock = self.clock;
        self.system.inspect(move |system| system.names(clock.now())).await
    }
}

impl Service for Names {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::NAMES
    }

    fn handle(&self, output: ServiceData) {
        match output.open() {
            Some(NameNotice::Resolved(number, resolution)) => self.lookups.finish(number, resolution),
            Some(NameNotice::Store(records)) if records.is_empty() => self.lost.save(records),
            Some(NameNotice::Store(records)) => self.lost.save([LOST_HEADER, &records].concat()),
            Some(notice @ NameNotice::Claim(_, ClaimState::Lost(_))) => warn!(target: "names", "{notice}"),
            Some(notice) => info!(target: "names", "{notice}"),
            None => {}
        }
    }

    /// The key comes first, so that no new name is claimed with a key that has just been replaced.
    fn reload<'a>(&'a self, Settings { naming, .. }: &'a Settings) -> Pending<'a, Option<&'static str>> {
        Box::pin(async {
            let before = self.key.key();
            self.key.refresh(!naming.claims.is_empty()).await;
            self.naming.send_replace(naming.clone());
            self.configure();
            (before.is_some() && before != self.key.key()).then_some("names.key")
        })
    }

    fn problems(&self) -> Vec<Problem> {
        self.key.trouble().into_iter().collect()
    }

    fn directory(&self) -> Option<&dyn Directory> {
        Some(self)
    }
}

impl Directory for Names {
    fn resolve<'a>(&'a self, text: &'a str) -> Pending<'a, Result<ResolutionView>> {
        Box::pin(async {
            let domain = self.naming.borrow().domain.clone();
            let query = views::query(text, &domain)?;
            Ok(views::resolution(query, self.look_up(query, COMMAND_PATIENCE).await, &domain))
        })
    }

    fn view(&self) -> Pending<'_, Result<NamesView>> {
        Box::pin(async {
            let report = self.report().await.context("the daemon is stopping")?;
            let naming = self.naming.borrow();
            Ok(NamesView {
                domain: naming.domain.clone(),
                key: report.key.map(|key| key.to_string()),
                key_file: self.key.file.path().display().to_string(),
                claims: report.claims.iter().map(views::claim).collect(),
                records: report.records.len(),
                in_use: report.is_in_use,
                lookups: report.lookups,
                refused: report.refused,
                forged: report.forged,
                dns: naming.dns.clone(),
                dns_replies: self.dns_replies.get(),
            })
        })
    }

    fn known(&self, mut routers: Vec<Address>) -> Pending<'_, Vec<(Address, String)>> {
        Box::pin(async move {
            let known = self.report().await.unwrap_or_default().known;
            routers.retain(|router| known.iter().all(|(address, _)| address != router));
            if !routers.is_empty() {
                self.send(NameInput::Prefetch(routers));
            }
            known.iter().map(|(address, name)| (*address, name.to_string())).collect()
        })
    }
}
