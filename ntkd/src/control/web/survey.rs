//! The page's walk of the mesh. All viewers share one, and it is kept for a while.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Result;
use qspn_report::inquiry::{Inquiry, Walk};
use tokio::time::sleep;

use crate::{
    blocking,
    daemon::{Daemon, Session},
    task,
};

/// Of all reports in a walk, which is enough for over 2,000 routers. It bounds the daemon's memory.
const WALK_BYTES: usize = 1 << 20;
/// For each page of a report.
const PATIENCE: Duration = Duration::from_secs(3);
/// A result serves for this long, and for ten times as long as it took. So viewers keep a mesh busy a tenth of the time.
const SHORTEST_LIFE: Duration = Duration::from_secs(5);

/// Runs an inquiry to its end, and shows it to `watch` after each answer.
pub(super) async fn run<I: Inquiry>(session: Session, mut inquiry: I, watch: impl Fn(&I)) -> I {
    let (mut asked, mut answered) = (0, 0);
    loop {
        while let Some(ask) = inquiry.next_question(asked) {
            session.ask(asked, ask, PATIENCE);
            asked += 1;
        }
        if answered == asked {
            return inquiry;
        }
        for (number, outcome) in session.outcomes().await {
            inquiry.take(number, outcome);
            answered += 1;
        }
        watch(&inquiry);
    }
}

#[derive(Default)]
pub(super) struct Survey {
    /// While a walk is under way: how many routers have answered, and how many are still to.
    progress: Cell<Option<(usize, usize)>>,
    result: RefCell<Option<Rc<str>>>,
}

impl Survey {
    /// The mesh as JSON, or else the progress of the walk, which it starts if need be.
    pub fn get(self: &Rc<Self>, daemon: &Daemon) -> Result<Rc<str>> {
        if let Some(mesh) = self.result.borrow().clone() {
            return Ok(mesh);
        }
        if self.progress.get().is_none() {
            task::spawn(self.clone().walk(daemon.reports.open_session()?, Walk::new(daemon.plan, WALK_BYTES)));
        }
        let (answered, waiting) = self.progress.get().unwrap_or((0, 1));
        self.progress.set(Some((answered, waiting)));
        Ok(format!("{{\"answered\":{answered},\"waiting\":{waiting}}}").into())
    }

    async fn walk(self: Rc<Self>, session: Session, walk: Walk) {
        let start = Instant::now();
        let walk = run(session, walk, |walk| self.progress.set(Some(walk.progress()))).await;
        // For a large mesh this would hold up routing.
        let mesh = blocking::run(|| serde_json::to_string(&walk.finish())).await;
        self.result.replace(mesh.ok().and_then(Result::ok).map(Rc::from));
        sleep(SHORTEST_LIFE + 10 * start.elapsed()).await;
        self.result.take();
        self.progress.take();
    }
}
