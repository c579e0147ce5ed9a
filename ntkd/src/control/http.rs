//! As much HTTP as Prometheus and the page need: one request a connection, and only to read.

use std::{io, pin::Pin, rc::Rc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tracing::debug;

use super::client_pool::{ACCEPT_PAUSE, ClientPool};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: usize = 8192;
/// Between two clients, because answers are made on the thread that routes.
const CLIENT_INTERVAL: Duration = Duration::from_millis(20);

/// The request's line and headers.
pub(super) struct Request(String);

impl Request {
    /// Reads to the end of the headers: closing a socket with bytes unread would reset it, and lose the answer.
    async fn read(stream: &mut TcpStream) -> io::Result<Self> {
        let (mut bytes, mut length) = (vec![0; MAX_REQUEST], 0);
        loop {
            let count = stream.read(&mut bytes[length..]).await?;
            let fresh = &bytes[length.saturating_sub(2)..length + count];
            length += count;
            if fresh.windows(3).any(|end| end == b"\n\r\n" || end.ends_with(b"\n\n")) {
                return Ok(Self(String::from_utf8_lossy(&bytes[..length]).into()));
            }
            if count == 0 || length == MAX_REQUEST {
                return Err(io::Error::other("its request is too long, or cut short"));
            }
        }
    }

    /// The path, and what follows its `?`.
    pub fn target(&self) -> (&str, &str) {
        let target = self.0.split_ascii_whitespace().nth(1).unwrap_or_default();
        target.split_once('?').unwrap_or((target, ""))
    }

    #[cfg(feature = "web")]
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.0.lines().skip(1).filter_map(|line| line.split_once(':'));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

pub(super) struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    /// Whole lines.
    pub headers: String,
    /// Shared, so that many slow readers of one answer hold one copy.
    pub body: Rc<str>,
}

impl Response {
    pub fn ok(content_type: &'static str, body: Rc<str>) -> Self {
        Self { status: "200 OK", content_type, headers: String::new(), body }
    }

    pub fn refusal(status: &'static str, why: &str) -> Self {
        debug!("refused a request over HTTP: {status}");
        Self { status, ..Self::ok("text/plain", format!("{why}\n").into()) }
    }
}

pub(super) trait Site {
    /// For the log.
    fn name(&self) -> &'static str;

    /// How long one exchange may take.
    fn patience(&self) -> Duration;

    fn respond(self: Rc<Self>, request: Request) -> Pin<Box<dyn Future<Output = Response>>>;
}

pub(super) async fn serve(listener: TcpListener, site: Rc<dyn Site>) -> ! {
    let mut clients = ClientPool::new(site.name(), MAX_CLIENTS, site.patience());
    loop {
        let pause = match listener.accept().await {
            Ok((stream, _)) => {
                clients.admit(Box::pin(answer(stream, site.clone())));
                CLIENT_INTERVAL
            }
            Err(error) => {
                debug!("cannot accept a client of {}: {error}", site.name());
                ACCEPT_PAUSE
            }
        };
        tokio::time::sleep(pause).await;
    }
}

async fn answer(mut stream: TcpStream, site: Rc<dyn Site>) -> io::Result<()> {
    let request = Request::read(&mut stream).await?;
    let is_head = request.0.starts_with("HEAD ");
    let Response { status, content_type, headers, body } = match is_head || request.0.starts_with("GET ") {
        true => site.respond(request).await,
        false => Response::refusal("405 Method Not Allowed", "use GET"),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\n{headers}\
         X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len(),
    );
    stream.write_all(head.as_bytes()).await?;
    stream.write_all(if is_head { b"" } else { body.as_bytes() }).await
}
