//! Passes a command's questions to the service, and their outcomes back.

use std::{io, time::Duration};

use qspn_core::wire::overlay::Payload;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    time::timeout,
};

use crate::{
    control::batches::{Answers, Questions, framed},
    daemon::Session,
};

const MAX_BATCH: u32 = 16 << 10;
const TURN: Duration = Duration::from_secs(1);
/// For a turn of both ends. So a command that has been stopped gives its session up.
const PATIENCE: Duration = Duration::from_secs(20);

pub async fn relay(mut client: UnixStream, session: Session) -> io::Result<()> {
    loop {
        timeout(PATIENCE, take_turns(&mut client, &session)).await??;
    }
}

async fn take_turns(client: &mut UnixStream, session: &Session) -> io::Result<()> {
    let mut batch = vec![0; client.read_u32().await?.min(MAX_BATCH) as usize];
    client.read_exact(&mut batch).await?;
    let Questions { patience_ms, asks } = Payload(batch).read().ok_or(io::ErrorKind::InvalidData)?;
    for (number, ask) in asks {
        session.ask(number, ask, Duration::from_millis(patience_ms.into()));
    }
    let outcomes = timeout(TURN, session.outcomes()).await.unwrap_or_default().into_iter();
    let answers = Answers::from_iter(outcomes.map(|(number, outcome)| {
        (number, outcome.as_ref().err().map(|&failure| failure as u8), outcome.unwrap_or_default().into())
    }));
    client.write_all(&framed(Payload::of(&answers).0)).await
}
