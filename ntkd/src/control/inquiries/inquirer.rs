//! Runs inquiries through the daemon, and finds the router that an operator means.

use std::{
    io::{self, BufReader, Read, Write},
    net::IpAddr,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use qspn_core::wire::overlay::Payload;
use qspn_hier::Plan;
use qspn_report::{
    Ask, Failure, Summary,
    inquiry::{Inquiry, Single, Walk},
};

use crate::{
    control::{
        batches::{Answers, MeshPlan, Questions, framed},
        query::{UNREADABLE, ask, read, send, unwrap_answer},
        request::{ControlCommand, ControlRequest},
    },
    view::LookupView,
};

/// Of all reports in a command's walk. It is enough for 100,000 routers, and stops a router that invents neighbours.
const WALK_BYTES: usize = 64 << 20;

pub(super) struct Inquirer {
    socket: PathBuf,
    stream: BufReader<UnixStream>,
    pub plan: Plan,
    /// For each page of a report.
    pub patience: Duration,
    last_number: u32,
    under_way: usize,
}

impl Inquirer {
    pub const PATIENCE: Duration = Duration::from_secs(5);

    pub fn connect(socket: &Path) -> Result<Self> {
        let (line, stream) = send(socket, &ControlCommand::Inquire.into())?;
        let answer = unwrap_answer(&line).map_err(|error| match error.to_string().contains("unknown variant") {
            true => anyhow::anyhow!("the running daemon is of a release without reports: restart it"),
            false => error,
        })?;
        let plan = read::<MeshPlan>(&answer)?.plan().context(UNREADABLE)?;
        Ok(Self { socket: socket.into(), stream, plan, patience: Self::PATIENCE, last_number: 0, under_way: 0 })
    }

    /// Asks what can be asked now, and waits up to a second for answers. Says whether the inquiry goes on.
    pub fn step(&mut self, inquiry: &mut dyn Inquiry) -> Result<bool> {
        let mut asks = Vec::new();
        while let Some(ask) = inquiry.next_question(self.last_number + 1) {
            self.last_number += 1;
            asks.push((self.last_number, ask));
        }
        self.under_way += asks.len();
        if self.under_way == 0 {
            return Ok(false);
        }
        let questions = Questions { patience_ms: self.patience.as_millis().try_into().unwrap_or(u32::MAX), asks };
        let batch =
            self.exchange(&questions).ok().context("the daemon has stopped answering: is it frozen, or stopping?")?;
        for (number, failure, report) in batch.read::<Answers>().context(UNREADABLE)? {
            self.under_way = self.under_way.saturating_sub(1);
            inquiry.take(number, failure.map_or(Ok(report.into_vec()), |number| Err(Failure::from_number(number))));
        }
        Ok(true)
    }

    fn exchange(&mut self, questions: &Questions) -> io::Result<Payload> {
        self.stream.get_mut().write_all(&framed(Payload::of(questions).0))?;
        let mut length = [0; 4];
        self.stream.read_exact(&mut length)?;
        let mut batch = vec![0; u32::from_be_bytes(length) as usize];
        self.stream.read_exact(&mut batch).map(|()| Payload(batch))
    }

    pub fn run<I: Inquiry>(&mut self, mut inquiry: I) -> Result<I> {
        while self.step(&mut inquiry)? {}
        Ok(inquiry)
    }

    pub fn ask(&mut self, ask: Ask) -> Result<Single> {
        self.run(Single::new(ask))
    }

    pub fn new_walk(&self) -> Walk {
        Walk::new(self.plan, WALK_BYTES)
    }

    /// The IP address that a name, an address or a router's id stands for.
    pub fn locate(&mut self, text: &str) -> Result<IpAddr> {
        let is_id = text.len() == 16 && text.chars().all(|it| it.is_ascii_hexdigit());
        let request = ControlRequest { address: Some(text.into()), ..ControlCommand::Route.into() };
        match ask(&self.socket, &request) {
            Ok(view) => Ok(read::<LookupView>(&view)?.ip),
            // Only the routers' own reports have their ids, and their names for a build without the directory.
            Err(_) if is_id => self.search(text)?.with_context(|| format!("no router that answers has the id {text}")),
            Err(error) if !cfg!(feature = "names") => self.search(text)?.ok_or(error),
            Err(error) => Err(error),
        }
    }

    fn search(&mut self, text: &str) -> Result<Option<IpAddr>> {
        let is_meant = |it: &&Summary| {
            let labels = [Some(it.system().to_string()), it.name.as_ref().map(ToString::to_string)];
            labels.iter().flatten().any(|label| label.eq_ignore_ascii_case(text))
        };
        let (mut walk, mut searched) = (self.new_walk(), 0);
        while self.step(&mut walk)? {
            if let Some(found) = walk.summaries()[searched..].iter().find(is_meant) {
                let ip = found.address.and_then(|address| self.plan.hosts(address, None).next());
                ensure!(ip.is_some(), "{text} has no address yet");
                // The walk's other questions stay with the old session.
                *self = Self { patience: self.patience, ..Self::connect(&self.socket)? };
                return Ok(ip);
            }
            searched = walk.summaries().len();
        }
        Ok(None)
    }
}
