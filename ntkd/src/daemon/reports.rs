//! The daemon's side of reports: it hands the system's orders to their writer, and each answer to its asker.

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
    time::Duration,
};

use anyhow::{Result, ensure};
use qspn_core::wire::overlay::ServiceNumber;
use qspn_identity::{System, driver::ServiceData};
use qspn_report::{
    Ask, Failure, Topic,
    inquiry::Outcome,
    service::{Order, ReportInput, ReportNotice},
};
use serde::de::IgnoredAny;
use tokio::sync::Notify;

use super::{
    mailbox::Mailbox,
    service::{Pending, Service},
};
use crate::settings::{Reporting, Settings};

const MAX_SESSIONS: usize = 32;

/// What waits for one task. The service limits how much that can be.
struct Inbox<T> {
    items: RefCell<Vec<T>>,
    filled: Notify,
}

impl<T> Inbox<T> {
    fn new() -> Self {
        Self { items: RefCell::default(), filled: Notify::new() }
    }

    fn put(&self, item: T) {
        self.items.borrow_mut().push(item);
        self.filled.notify_one();
    }

    async fn take_all(&self) -> Vec<T> {
        while self.items.borrow().is_empty() {
            self.filled.notified().await;
        }
        self.items.take()
    }
}

/// A question that is under way.
struct Question {
    /// The service's number for it, and its asker's.
    numbers: (u64, u32),
    topic: Topic,
    asker: Weak<Inbox<(u32, Outcome)>>,
}

pub struct Reports {
    system: Mailbox<System>,
    pub settings: RefCell<Reporting>,
    orders: Inbox<Order>,
    questions: RefCell<Vec<Question>>,
    last_number: Cell<u64>,
    sessions: Cell<usize>,
    pub malformed: Cell<u64>,
    pub throttled: Cell<u64>,
}

impl Reports {
    pub(super) fn start(system: Mailbox<System>, settings: &Reporting) -> Rc<Self> {
        let (questions, last_number, sessions, malformed, throttled) = Default::default();
        system.send(ReportInput::Configure(settings.disclosure).into());
        let (settings, orders) = (settings.clone().into(), Inbox::new());
        Rc::new(Self { system, settings, orders, questions, last_number, sessions, malformed, throttled })
    }

    /// Waits for reports to be wanted. Each is then to be given to [`Reports::deliver`].
    pub async fn orders(&self) -> Vec<Order> {
        self.orders.take_all().await
    }

    pub fn deliver(&self, report: ReportInput) {
        self.system.send(report.into());
    }

    pub fn open_session(self: &Rc<Self>) -> Result<Session> {
        ensure!(self.sessions.get() < MAX_SESSIONS, "{MAX_SESSIONS} commands are asking the mesh already: try again");
        self.sessions.update(|count| count + 1);
        Ok(Session { reports: self.clone(), inbox: Rc::new(Inbox::new()) })
    }

    fn finish(&self, number: u64, mut outcome: Outcome) {
        let mut questions = self.questions.borrow_mut();
        let Some(index) = questions.iter().position(|question| question.numbers.0 == number) else { return };
        let Question { numbers, topic, asker } = questions.swap_remove(index);
        if topic == Topic::COMMAND && outcome.as_ref().is_ok_and(|it| serde_json::from_slice::<IgnoredAny>(it).is_err())
        {
            outcome = Err(Failure::Malformed);
        }
        self.malformed.update(|count| count + u64::from(outcome == Err(Failure::Malformed)));
        if let Some(asker) = asker.upgrade() {
            asker.put((numbers.1, outcome));
        }
    }
}

impl Service for Reports {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::REPORTS
    }

    fn handle(&self, output: ServiceData) {
        match output.open() {
            Some(ReportNotice::Answered(number, outcome)) => self.finish(number, outcome),
            Some(ReportNotice::Wanted(order)) => self.orders.put(order),
            Some(ReportNotice::Throttled) => self.throttled.update(|count| count + 1),
            None => {}
        }
    }

    fn reload<'a>(&'a self, Settings { reporting, .. }: &'a Settings) -> Pending<'a, Option<&'static str>> {
        self.settings.replace(reporting.clone());
        self.system.send(ReportInput::Configure(reporting.disclosure).into());
        Box::pin(async { None })
    }
}

/// One asker's questions.
pub struct Session {
    reports: Rc<Reports>,
    inbox: Rc<Inbox<(u32, Outcome)>>,
}

impl Session {
    pub fn ask(&self, number: u32, ask: Ask, patience: Duration) {
        let Reports { system, questions, last_number, .. } = &*self.reports;
        last_number.update(|last| last + 1);
        let (numbers, asker) = ((last_number.get(), number), Rc::downgrade(&self.inbox));
        questions.borrow_mut().push(Question { numbers, topic: ask.topic, asker });
        system.send(ReportInput::Ask(numbers.0, ask, patience).into());
    }

    /// Waits until there are some. It loses none if it is called off.
    pub async fn outcomes(&self) -> Vec<(u32, Outcome)> {
        self.inbox.take_all().await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.reports.sessions.update(|count| count - 1);
    }
}
