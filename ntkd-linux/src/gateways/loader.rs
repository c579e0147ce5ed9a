//! Has `nft` load our table, and again whenever someone else has changed it. Routes do not wait for that.

use std::{
    io::{self, Write},
    process::{Command, Stdio},
    time::Duration,
};

use qspn_core::{
    Time,
    parts::{
        Backoff, Timer, Waits,
        bases::{BATCH_GAP, MESSAGE_LIFE},
    },
};
use tokio::sync::oneshot::{Receiver, error::TryRecvError};
use tracing::warn;

use crate::{
    blocking,
    netlink::{
        headers::NetfilterHeader,
        message::{NetlinkMessage, NetlinkRequest},
        socket::NetlinkSocket,
    },
};

const GET_RULE: u16 = 0xa07;
const GET_OBJECT: u16 = 0xa13;
/// `NFTA_RULE_TABLE` and `NFTA_OBJ_TABLE`.
const TABLE: u16 = 1;
const NFTA_OBJ_NAME: u16 = 2;
const NFTA_OBJ_TYPE: u16 = 3;
const NFTA_OBJ_DATA: u16 = 4;
const NFT_OBJECT_COUNTER: u32 = 1;
const NFTA_COUNTER_PACKETS: u16 = 2;
const INET: NetfilterHeader = NetfilterHeader { family: 1, version: 0, resource: 0 };

/// Before another try, and before the next repair in a fight with another program.
const RETRIES: Waits = Waits::new(Duration::from_secs(1), MESSAGE_LIFE);
const REPAIRS: Waits = Waits::new(BATCH_GAP, Duration::from_secs(2));

/// A run of `nft`: the table's text, where the outcome will arrive, and when it began.
type Run = (Option<String>, Receiver<Result<(), String>>, Time);

const NO_THREAD: &str = "no thread can run nft";

pub struct Loader {
    name: String,
    /// `None` for no table.
    wanted: Option<String>,
    /// What the table was last made from, and how many rules it had then. One of an earlier daemon's has no text.
    loaded: Option<(String, usize)>,
    running: Option<Run>,
    next: Timer,
    failures: Backoff,
    repairs: Backoff,
    pub error: Option<String>,
}

fn nft(script: &str) -> Result<(), String> {
    let set_up = |command: &mut Command| {
        command.args(["-f", "-"]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    };
    let mut child = crate::program::start("nft", &set_up).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => "nft is not installed".into(),
        _ => format!("nft cannot be run: {error}"),
    })?;
    let _ = child.stdin.take().map(|mut input| input.write_all(script.as_bytes()));
    let output = child.wait_with_output().map_err(|error| error.to_string())?;
    // The first line has the cause, and the second the rule.
    let said = String::from_utf8_lossy(&output.stderr);
    let said: String = Vec::from_iter(said.lines().take(2).map(str::trim)).join(" in ").chars().take(300).collect();
    if output.status.success() { Ok(()) } else { Err(format!("nft ended with {}: {said}", output.status)) }
}

impl Loader {
    pub fn new(name: String) -> Self {
        let (wanted, loaded, running, next, failures, repairs, error) = Default::default();
        Self { name, wanted, loaded, running, next, failures, repairs, error }
    }

    /// Takes over the table of an earlier daemon, if there is one.
    pub fn inherit(&mut self) {
        self.loaded = Some((String::new(), self.count_rules())).filter(|it| it.1 > 0);
    }

    fn count_rules(&self) -> usize {
        let is_ours =
            |message: NetlinkMessage| (message.split::<NetfilterHeader>()?.1.text(TABLE)? == self.name).then_some(());
        let request = || NetlinkRequest::new(GET_RULE, libc::NLM_F_DUMP as u16, &INET).text(TABLE, &self.name);
        NetlinkSocket::open_netfilter().and_then(|mut it| it.dump_by(&request, is_ours)).map_or(0, |rules| rules.len())
    }

    /// The packets of one of the table's counters.
    pub fn count(&self, counter: &str) -> Option<u64> {
        let request = NetlinkRequest::new(GET_OBJECT, 0, &INET).text(TABLE, &self.name).text(NFTA_OBJ_NAME, counter);
        let packets = |message: NetlinkMessage| {
            let data = message.split::<NetfilterHeader>()?.1.nested(NFTA_OBJ_DATA)?;
            Some(u64::from_be_bytes(*data.get(NFTA_COUNTER_PACKETS)?.first_chunk()?))
        };
        NetlinkSocket::open_netfilter()
            .ok()?
            .get(request.number(NFTA_OBJ_TYPE, NFT_OBJECT_COUNTER.to_be()), packets)
            .ok()?
    }

    pub fn is_in_force(&self) -> bool {
        self.loaded.is_some()
    }

    pub fn want(&mut self, now: Time, text: Option<String>) {
        let is_left_over = text.is_none() && self.loaded.is_some() && !self.next.is_set();
        if std::mem::replace(&mut self.wanted, text) != self.wanted || is_left_over {
            self.next.set_by(now);
        }
    }

    pub fn note_firewall_change(&mut self, now: Time) {
        if self.wanted.is_some() {
            self.repairs = self.repairs.recent(now, 2 * REPAIRS.longest);
            self.next.set_by(now + self.repairs.wait(REPAIRS));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next.deadline()
    }

    pub fn wake(&mut self, now: Time) {
        if !self.next.fire(now) {
            return;
        }
        if let Some((text, mut outcome, since)) = self.running.take() {
            match outcome.try_recv() {
                Err(TryRecvError::Empty) => {
                    let hangs = now - since > blocking::PATIENCE;
                    self.error = hangs.then(|| "nft does not return".into()).or(self.error.take());
                    self.running = Some((text, outcome, since));
                    return self.next.set(now + if hangs { RETRIES.first } else { BATCH_GAP });
                }
                Ok(Ok(())) => {
                    // A table that is gone already has been flushed meanwhile.
                    self.loaded = text.map(|text| (text, self.count_rules().max(1)));
                    self.error = None;
                    self.failures.reset();
                }
                failure => {
                    return self.fail(now, failure.ok().and_then(Result::err).unwrap_or(NO_THREAD.into()));
                }
            }
        }
        let is_as_wanted = self.loaded.as_ref().map(|it| &it.0) == self.wanted.as_ref();
        if is_as_wanted && self.loaded.as_ref().is_none_or(|it| it.1 == self.count_rules()) {
            self.error = None;
            return;
        }
        self.repairs.fail(now);
        let script = self.script();
        let Ok(outcome) = blocking::start(move || nft(&script)) else { return self.fail(now, NO_THREAD.into()) };
        self.running = Some((self.wanted.clone(), outcome, now));
        self.next.set(now + BATCH_GAP);
    }

    fn fail(&mut self, now: Time, error: String) {
        if self.error.as_ref() != Some(&error) {
            warn!("the table of `firewall` cannot be loaded: {error}");
        }
        self.error = Some(error);
        self.inherit();
        self.next.set(self.failures.retry_at(now, RETRIES));
    }

    fn script(&self) -> String {
        self.wanted.clone().unwrap_or(format!("table inet {0}\ndelete table inet {0}\n", self.name))
    }

    /// Removes the table, and waits for that.
    pub fn close(&mut self) {
        let finish = |(_, outcome, _): Run| blocking::within(blocking::PATIENCE, || drop(outcome.blocking_recv()));
        let was_running = self.running.take().map(finish).is_some();
        self.wanted = None;
        if self.loaded.take().is_some() || was_running {
            let script = self.script();
            let _ = blocking::within(blocking::PATIENCE, move || nft(&script));
        }
    }
}
