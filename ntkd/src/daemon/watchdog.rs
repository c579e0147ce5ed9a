//! Feeds systemd's watchdog, as sd_watchdog_enabled(3) describes, for as long as the protocol's actors answer.

use std::{env, process, rc::Rc, time::Duration};

use super::{mailbox::Mailboxes, notify::notify};

/// How long systemd waits to be fed, if it watches this process.
fn patience() -> Option<Duration> {
    let is_for_us = env::var("WATCHDOG_PID").ok().is_none_or(|pid| pid.parse() == Ok(process::id()));
    let micros = env::var("WATCHDOG_USEC").ok()?.parse().ok()?;
    (is_for_us && micros > 0).then(|| Duration::from_micros(micros))
}

/// It runs on the protocol's thread. A kernel call or a file that hangs does not starve it: a restart cures neither.
pub(super) async fn feed(mailboxes: Rc<Mailboxes>) {
    let Some(patience) = patience() else { return };
    while mailboxes.radar.inspect(|_| ()).await.and(mailboxes.system.inspect(|_| ()).await).is_some() {
        notify("WATCHDOG=1");
        // An overloaded router answers late, and should not be killed for that.
        tokio::time::sleep(patience / 4).await;
    }
}
