//! Keeps the control socket, and the ports for the metrics, the page and DNS, open. Routing needs none of them, so one
//! that cannot be opened is reported and tried again.

use std::{future::poll_fn, io, net::SocketAddr, path::PathBuf, pin::pin, rc::Rc};

use actix_rt::task::JoinHandle;
use ntkd_problems::{NodeFault, Problem};
use tracing::info;

use super::{
    backend::{Backend, HttpPort},
    bind::{is_foreign, tcp_listener},
    exporter::Exporter,
    http::{self, Site},
    reports,
    server::Server,
};
use crate::{blocking, daemon::Daemon, task};

/// The tasks that hold the sockets.
pub struct Listeners(Vec<JoinHandle<()>>);

impl Listeners {
    /// `first_try` is the outcome of binding `path` before anything else was started.
    pub fn start(daemon: Rc<Daemon>, path: PathBuf, first_try: io::Result<Server>) -> Self {
        let backend = Rc::new(Backend::new(daemon));
        Self(vec![
            task::spawn(serve_control(backend.clone(), path, first_try)),
            #[cfg(feature = "names")]
            task::spawn(super::responder::follow_settings(backend.clone())),
            task::spawn(follow_address(backend.metrics.clone(), Rc::new(Exporter(backend.clone())))),
            #[cfg(feature = "web")]
            task::spawn(follow_address(backend.web.clone(), Rc::new(super::web::Web::new(backend.clone())))),
            task::spawn(reports::write_orders(backend)),
        ])
    }

    pub fn stop(self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

async fn serve_control(backend: Rc<Backend>, path: PathBuf, first_try: io::Result<Server>) {
    let mut outcome = first_try;
    loop {
        let error = match outcome {
            Ok(server) => {
                backend.control_trouble.note_open("the control socket");
                server.serve(&backend).await
            }
            Err(error) => error,
        };
        let trouble = NodeFault::ControlClosed { path: path.display().to_string(), error: error.to_string() };
        backend.control_trouble.back_off(Problem::Node(trouble)).await;
        let path = path.clone();
        outcome = blocking::run(move || Server::bind(&path)).await.flatten();
    }
}

/// Serves a site where the settings say. When a reload changes that, it closes the old socket first.
async fn follow_address(port: Rc<HttpPort>, site: Rc<dyn Site>) {
    let mut setting = port.address.clone();
    loop {
        port.trouble.clear();
        let address = *setting.borrow_and_update();
        let mut changed = pin!(setting.changed());
        let mut serving = pin!(address.map(|address| serve_site(&port, site.clone(), address)));
        let serving_until_changed = poll_fn(|context| {
            // It never ends, so only `changed` has an outcome.
            if let Some(serving) = serving.as_mut().as_pin_mut() {
                let _ = serving.poll(context);
            }
            changed.as_mut().poll(context)
        });
        if serving_until_changed.await.is_err() {
            return;
        }
    }
}

async fn serve_site(port: &HttpPort, site: Rc<dyn Site>, address: SocketAddr) -> ! {
    let (service, key) = port.names;
    let listener = loop {
        let error = match tcp_listener(address, false) {
            Ok(listener) => break listener,
            Err(error) => error,
        };
        let cure = match error.kind() {
            io::ErrorKind::AddrInUse => format!("stop what `ss -tlpn` shows there, or change `{key}` and reload"),
            io::ErrorKind::PermissionDenied => format!("give `{key}` a port above 1023 and reload"),
            _ => format!("change `{key}` and reload"),
        };
        let fault = match key {
            "web" => NodeFault::WebClosed { address, error: error.to_string(), cure },
            _ => NodeFault::MetricsClosed { address, error: error.to_string(), cure },
        };
        port.trouble.back_off(Problem::Node(fault)).await;
    };
    port.trouble.note_open(&format!("the {key} port"));
    if is_foreign(address) {
        info!("{service} will be served on {address} once this host has that address");
    }
    http::serve(listener, site).await
}
