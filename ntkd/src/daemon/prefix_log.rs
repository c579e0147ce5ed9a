//! Tells `ntkd watch` and the debug log of changes to announced routes. One repair can change thousands, so beyond the
//! first few in a second they are only counted.

use std::{cell::RefCell, rc::Rc, time::Duration};

use qspn_prefix::PrefixRoute;
use tracing::debug;

use crate::{log::ROUTES, task};

const LINES_PER_PERIOD: usize = 16;
const PERIOD: Duration = Duration::from_secs(1);

/// What has happened since the first change of a period.
#[derive(Default)]
struct Period {
    told: usize,
    set: usize,
    removed: usize,
}

#[derive(Default)]
pub(super) struct PrefixLog(Rc<RefCell<Option<Period>>>);

impl PrefixLog {
    /// Gives the changes that get a line of their own. That of a default route always does.
    pub fn select(&self, routes: &[PrefixRoute]) -> Vec<PrefixRoute> {
        let mut period = self.0.borrow_mut();
        let period = period.get_or_insert_with(|| {
            task::spawn(end_period(self.0.clone()));
            Period::default()
        });
        let mut selected = Vec::new();
        for route in routes {
            if period.told < LINES_PER_PERIOD || route.prefix.length() == 0 {
                period.told += 1;
                selected.push(route.clone());
            } else if route.next_hops.is_some() {
                period.set += 1;
            } else {
                period.removed += 1;
            }
        }
        selected
    }
}

async fn end_period(period: Rc<RefCell<Option<Period>>>) {
    tokio::time::sleep(PERIOD).await;
    if let Some(Period { set, removed, .. }) = period.take()
        && set + removed > 0
    {
        debug!(target: ROUTES, "more announced routes have changed: {set} set, {removed} removed; see `ntkd prefixes`");
    }
}
