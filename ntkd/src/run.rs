//! `ntkd run`: checks that the daemon can run, starts it and its listeners, and waits for a signal to stop.

use std::{
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    rc::Rc,
    sync::atomic::Ordering,
};

use anyhow::{Result, bail};
use tracing::{info, warn};

use crate::{
    blocking,
    control::{listeners::Listeners, server::Server},
    daemon::{Daemon, OpenedState, memory, notify, open_state},
    kernel::check_capability,
    log,
    settings::{RunFlags, Settings},
    signals::{self, Signals},
    task, transport,
};

/// Marks an error that starting again cannot cure.
#[derive(Debug, thiserror::Error)]
#[error("cannot start with these settings")]
pub struct BadSettings;

/// Trouble with the state folder, the control socket or the metrics does not stop it, unless that trouble shows that a
/// second daemon is running.
pub fn run(flags: RunFlags, sysexits: bool) -> Result<()> {
    log::abort_on_panic();
    memory::share_one_heap();
    let settings = Settings::load(&flags).map_err(|error| if sysexits { error.context(BadSettings) } else { error })?;
    check_permissions(&settings)?;
    log::configure(settings.log_level, settings.log_format);
    let state = open_state(&settings)?;
    let socket = settings.socket.clone();
    let server = match blocking::within(blocking::PATIENCE, move || Server::bind(&socket)).flatten() {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            bail!("another ntkd listens on {}: stop it, or give this one its own --socket", settings.socket.display())
        }
        server => server,
    };
    let _claim = claim_routes(settings.route_protocol)?;
    let runtime = task::runtime()?;
    actix_rt::System::with_tokio_rt(|| runtime).block_on(Box::pin(serve(flags, settings, state, server)))
}

fn check_permissions(settings: &Settings) -> Result<()> {
    check_capability()?;
    // With some UDP interfaces the daemon can route without CAP_NET_RAW, and `status` says what the raw ones lack.
    if !settings.interfaces.uses(transport::TransportKind::Udp) {
        transport::check_raw_capability()?;
    }
    Ok(())
}

/// Two daemons with one route protocol would sweep away each other's routes. An abstract socket's name is unique in
/// its network namespace, and goes with its process.
fn claim_routes(protocol: u8) -> Result<Option<UnixDatagram>> {
    match SocketAddr::from_abstract_name(format!("ntkd-{protocol}")).and_then(|name| UnixDatagram::bind_addr(&name)) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            bail!("another ntkd already routes on this host: stop it, or give that one all the interfaces")
        }
        claim => Ok(claim.ok()),
    }
}

async fn serve(flags: RunFlags, settings: Settings, state: OpenedState, server: io::Result<Server>) -> Result<()> {
    // Before the kernel is touched, so that no signal can skip the clean-up.
    let asks_restart = signals::catch(libc::SIGUSR2)?;
    let mut stop = Signals::listen(&[libc::SIGTERM, libc::SIGINT, libc::SIGUSR2])?;
    let mut hangup = Signals::listen(&[libc::SIGHUP])?;
    // A log file that reaches its size limit then gives an error, and does not kill.
    signals::catch(libc::SIGXFSZ)?;
    info!("ntkd {} starts with levels and prefixes {}", env!("CARGO_PKG_VERSION"), settings.protocol.plan);
    for caveat in settings.caveats() {
        warn!(target: "settings", "{caveat}");
    }
    let daemon = Rc::new(Daemon::start(flags, &settings, state)?);
    let listeners = Listeners::start(daemon.clone(), settings.socket, server);
    notify("READY=1");
    task::spawn(async { memory::trim_stack() });

    let reloader = daemon.settings.clone();
    let hangups = task::spawn(async move {
        while hangup.next().await.is_ok() {
            // The outcome is in the log and in the status.
            let _ = reloader.reload().await;
        }
    });
    if !asks_restart.load(Ordering::SeqCst) {
        // The wait has a task of its own, since the runtime polls this function whenever any task runs.
        let _ = task::spawn(async move { _ = stop.next().await }).await;
    }
    // A service manager may send its usual signal just after that for a restart.
    let is_restart = asks_restart.load(Ordering::SeqCst);

    notify("STOPPING=1");
    hangups.abort();
    listeners.stop();
    if is_restart {
        daemon.stop_for_restart().await;
        info!("stopped for a restart, with the kernel still forwarding");
    } else {
        daemon.stop().await;
        info!("stopped");
    }
    Ok(())
}
