//! DNS over TCP (RFC 7766). One connection's queries are answered in turn.

use std::{io, rc::Rc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::yield_now,
    time::{sleep, timeout},
};
use tracing::debug;

use super::{MAX_QUERY, Responder};
use crate::{
    control::client_pool::{ACCEPT_PAUSE, ClientPool},
    dns::Carrier,
};

const MAX_CLIENTS: usize = 16;
/// For a whole query to come, and for its reply to be taken.
const IDLE_TIME: Duration = Duration::from_secs(5);
const CONNECTION_TIME: Duration = Duration::from_secs(120);

pub(super) async fn serve(listener: TcpListener, responder: &Rc<Responder>) {
    let mut clients = ClientPool::new("the DNS port", MAX_CLIENTS, CONNECTION_TIME);
    loop {
        match listener.accept().await {
            Ok((stream, _)) => clients.admit(Box::pin(serve_client(stream, responder.clone()))),
            Err(error) => {
                debug!("cannot accept a client of the DNS port: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
        yield_now().await;
    }
}

/// `None` once the client has closed its end.
async fn receive(stream: &mut TcpStream) -> io::Result<Option<Vec<u8>>> {
    let length = match stream.read_u16().await {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        length => usize::from(length?),
    };
    if length > MAX_QUERY {
        return Err(io::Error::other("its query is too long"));
    }
    let mut query = vec![0; length];
    stream.read_exact(&mut query).await?;
    Ok(Some(query))
}

async fn serve_client(mut stream: TcpStream, responder: Rc<Responder>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let peer = stream.peer_addr()?.ip();
    while let Some(query) = timeout(IDLE_TIME, receive(&mut stream)).await?? {
        let request = responder.read(&query, Carrier::Tcp, peer).ok_or(io::ErrorKind::InvalidData)?;
        let reply = responder.answer(&request, &query, Carrier::Tcp, peer).await.ok_or(io::ErrorKind::InvalidData)?;
        timeout(IDLE_TIME, stream.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat())).await??;
        yield_now().await;
    }
    Ok(())
}
