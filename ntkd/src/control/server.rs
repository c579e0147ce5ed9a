//! The daemon's end of the control socket.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result};
use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
};
use tracing::debug;

use super::{
    backend::{Audience, Backend},
    batches::MeshPlan,
    client_pool::{ACCEPT_PAUSE, ClientPool},
    clients, gateways, gather,
    prefix_table::write_listing,
    reports,
    request::{ControlCommand, ControlRequest, answer_line},
    watch,
};
use crate::{blocking, daemon::Session, log::Subscription, task};

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST: u64 = 1024;
/// Longer than any migration takes.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long the removal of the socket may hold up an exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

/// Removes its socket when dropped.
pub struct Server {
    path: PathBuf,
    socket: Socket,
}

impl Server {
    /// Fails with [`io::ErrorKind::AddrInUse`] if another daemon listens there. It can block on the file system.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        let open = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(io::Error::other("it exists and is not a socket"));
            }
            match open()?.connect(&address) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path)?,
                // A listener whose queue is full is still there.
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                _ => return Err(io::Error::new(io::ErrorKind::AddrInUse, "another ntkd listens there")),
            }
        }
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        let socket = open()?;
        socket.bind(&address)?;
        // Nobody can connect before `listen`, so the mode is right from the first moment that it matters.
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        socket.listen(128)?;
        Ok(Self { path: path.into(), socket })
    }

    /// Returns only if it cannot begin.
    pub(super) async fn serve(self, backend: &Rc<Backend>) -> io::Error {
        let listener = match self.socket.try_clone().and_then(|socket| UnixListener::from_std(socket.into())) {
            Ok(listener) => listener,
            Err(error) => return error,
        };
        let mut clients = ClientPool::new("the control socket", MAX_CLIENTS, PATIENCE);
        loop {
            match listener.accept().await {
                Ok((stream, _)) => clients.admit(Box::pin(serve_client(stream, backend.clone()))),
                Err(error) => {
                    debug!("cannot accept a client of the control socket: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.path);
        let _ = blocking::within(EXIT_PATIENCE, || fs::remove_file(path));
    }
}

fn encode(view: impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(&view)?)
}

/// What a client gets after the line with the answer.
enum Sequel {
    Events(Subscription),
    Prefixes,
    Questions(Session),
}

async fn answer(line: &[u8], backend: &Backend, sequel: &mut Option<Sequel>) -> Result<String> {
    let ControlRequest { command, address, level } =
        serde_json::from_slice(line).context("the daemon does not understand this request")?;
    let daemon = &*backend.daemon;
    match command {
        ControlCommand::Status => encode(gather::status(backend, Audience::Owner).await?),
        ControlCommand::Neighbours => encode(gather::neighbours(daemon).await?),
        ControlCommand::Routes => encode(gather::routes(daemon).await?),
        ControlCommand::Route => {
            encode(gather::lookup(backend, &address.context("the request names no address")?, Audience::Owner).await?)
        }
        ControlCommand::Names => encode(gather::name_view(daemon).await?),
        ControlCommand::Resolve => {
            encode(gather::resolve(daemon, &address.context("the request names nothing")?).await?)
        }
        ControlCommand::Gateways => encode(gateways::gateways(daemon).await?),
        ControlCommand::Clients => encode(clients::views(daemon)?),
        ControlCommand::Drain => encode(gateways::drain(daemon, Some(true)).await?),
        ControlCommand::EndDrain => encode(gateways::drain(daemon, Some(false)).await?),
        ControlCommand::Draining => encode(gateways::drain(daemon, None).await?),
        ControlCommand::Map => encode(gather::map(daemon).await?),
        ControlCommand::Watch => {
            *sequel = Some(Sequel::Events(watch::subscribe()?));
            encode(())
        }
        ControlCommand::Prefixes => {
            *sequel = Some(Sequel::Prefixes);
            encode(())
        }
        ControlCommand::Inquire => {
            *sequel = Some(Sequel::Questions(daemon.reports.open_session()?));
            encode(MeshPlan::of(&daemon.plan))
        }
        ControlCommand::Reload => encode(daemon.settings.reload().await?),
        ControlCommand::Identities => encode(gather::identities(daemon).await?),
        ControlCommand::Migrate => encode(gather::migrate(daemon, level.context("the request names no level")?).await?),
    }
}

async fn serve_client(mut stream: UnixStream, backend: Rc<Backend>) -> io::Result<()> {
    let (mut line, mut sequel) = (Vec::new(), None);
    BufReader::with_capacity(256, (&mut stream).take(MAX_REQUEST)).read_until(b'\n', &mut line).await?;
    stream.write_all(answer_line(answer(&line, &backend, &mut sequel).await).as_bytes()).await?;
    match sequel {
        // A watcher or an asker stays for long, so it gets a task outside the pool and its time limit.
        Some(Sequel::Events(events)) => drop(task::spawn(async { drop(watch::stream(stream, events).await) })),
        Some(Sequel::Questions(session)) => drop(task::spawn(async { drop(reports::relay(stream, session).await) })),
        Some(Sequel::Prefixes) => write_listing(&backend.daemon, &mut stream).await?,
        None => {}
    }
    Ok(())
}
