//! The daemon's end of the control socket.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
};

use super::{
    Command, Request,
    crowd::{ACCEPT_PAUSE, Crowd},
    gather, watch,
};
use crate::daemon::Hub;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST: u64 = 1024;
/// Longer than any migration takes.
const PATIENCE: Duration = Duration::from_secs(20);

/// Removes its socket when dropped.
pub struct Server {
    path: PathBuf,
    listener: UnixListener,
}

impl Server {
    pub fn bind(path: &Path) -> Result<Self> {
        let name = path.display();
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(existing.file_type().is_socket(), "{name} exists and is not a socket: choose another --socket");
            match std::os::unix::net::UnixStream::connect(path) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => drop(fs::remove_file(path)),
                _ => bail!("another ntkd listens on {name}: stop it, or give this one its own --socket"),
            }
        }
        let listener =
            listen(path).with_context(|| format!("cannot listen on {name} (choose another with --socket)"))?;
        Ok(Self { path: path.into(), listener })
    }

    pub async fn serve(self, hub: Arc<Hub>) {
        let mut crowd = Crowd::new(MAX_CLIENTS, PATIENCE);
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => crowd.admit(Box::pin(converse(stream, hub.clone()))),
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Nobody can connect before `listen`, so the mode is right from the first moment that it matters.
fn listen(path: &Path) -> io::Result<UnixListener> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(128)?;
    UnixListener::from_std(socket.into())
}

fn encode(view: impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(&view)?)
}

async fn answer(line: &[u8], hub: &Hub, events: &mut Option<watch::Events>) -> Result<String> {
    let Request { command, address, level } =
        serde_json::from_slice(line).context("the daemon does not understand this request")?;
    match command {
        Command::Status => encode(gather::status(hub).await?),
        Command::Neighbours => encode(gather::neighbours(hub).await?),
        Command::Routes => encode(gather::routes(hub).await?),
        Command::Route => encode(gather::way(hub, &address.context("the request names no address")?).await?),
        Command::Map => encode(gather::map(hub).await?),
        Command::Watch => {
            *events = Some(watch::subscribe()?);
            encode(())
        }
        Command::Reload => encode(hub.settings.reload(hub)?),
        Command::Identities => encode(gather::identities(hub).await?),
        Command::Migrate => encode(gather::migrate(hub, level.context("the request names no level")?).await?),
    }
}

async fn converse(mut stream: UnixStream, hub: Arc<Hub>) -> io::Result<()> {
    let (mut line, mut events) = (Vec::new(), None);
    BufReader::with_capacity(256, (&mut stream).take(MAX_REQUEST)).read_until(b'\n', &mut line).await?;
    let (field, value) = match answer(&line, &hub, &mut events).await {
        Ok(view) => ("ok", view),
        Err(error) => ("error", serde_json::to_string(&format!("{error:#}"))?),
    };
    stream.write_all(format!("{{\"{field}\":{value}}}\n").as_bytes()).await?;
    if let Some(events) = events {
        // Outside the crowd, whose limits are for clients that should be gone soon.
        actix_rt::spawn(async { drop(watch::stream(stream, events).await) });
    }
    Ok(())
}
