//! A command's end of the control socket.

use std::{
    io::{BufRead, BufReader, ErrorKind, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{request::ControlRequest, view_reader::read_view};
use crate::{settings::configured_socket, stdout};

const PATIENCE: Duration = Duration::from_secs(15);
pub(super) const UNREADABLE: &str = "the daemon's answer cannot be read: is it of another version?";

#[derive(Args)]
pub struct Query {
    /// The daemon's control socket [default: /run/ntkd/ntkd.sock, or as configured]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
}

/// Sends a request. Returns the answer's line, and the connection for what may follow.
pub(super) fn send(socket: &Path, request: &ControlRequest) -> Result<(Vec<u8>, BufReader<UnixStream>)> {
    let name = socket.display();
    let mut stream = UnixStream::connect(socket).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("only its owner and group may open {name}: use sudo, or join the group"),
        _ => anyhow!("no daemon answers on {name} ({error}): start `ntkd run`, or name its --socket"),
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut line = serde_json::to_vec(request)?;
    line.push(b'\n');
    let sent = stream.write_all(&line);
    line.clear();
    let mut stream = BufReader::new(stream);
    if sent.and_then(|()| stream.read_until(b'\n', &mut line)).unwrap_or(0) == 0 {
        bail!("the daemon on {name} did not answer: is it frozen, or stopping?");
    }
    Ok((line, stream))
}

pub(super) fn ask(socket: &Path, request: &ControlRequest) -> Result<Value> {
    unwrap_answer(&send(socket, request)?.0)
}

pub(super) fn unwrap_answer(line: &[u8]) -> Result<Value> {
    let mut answer: Value = serde_json::from_slice(line).context(UNREADABLE)?;
    if let Some(message) = answer.get("error").and_then(Value::as_str) {
        bail!("{message}");
    }
    answer.get_mut("ok").map(Value::take).context(UNREADABLE)
}

pub(super) fn read<T: DeserializeOwned>(view: &Value) -> Result<T> {
    read_view(view).context(UNREADABLE)
}

impl Query {
    pub(super) fn show<T: DeserializeOwned>(
        &self,
        request: impl Into<ControlRequest>,
        text: impl FnOnce(T) -> String,
    ) -> Result<()> {
        let view = ask(&self.socket()?, &request.into())?;
        self.print(&view, || read(&view).map(text))
    }

    pub(super) fn socket(&self) -> Result<PathBuf> {
        self.socket.clone().map_or_else(configured_socket, Ok)
    }

    pub(super) fn print(&self, view: &Value, text: impl FnOnce() -> Result<String>) -> Result<()> {
        stdout::print(&if self.json { format!("{view:#}\n") } else { text()? })
    }
}
