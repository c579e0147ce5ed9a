//! Serves the metrics.

use std::{pin::Pin, rc::Rc, time::Duration};

use anyhow::Result;

use super::{
    backend::{Audience, Backend},
    gather,
    http::{Request, Response, Site},
    metrics,
};

pub(super) struct Exporter(pub Rc<Backend>);

async fn page(backend: &Backend) -> Result<String> {
    Ok(metrics::render(&gather::status(backend, Audience::Owner).await?, &gather::neighbours(&backend.daemon).await?))
}

impl Site for Exporter {
    fn name(&self) -> &'static str {
        "the metrics"
    }

    fn patience(&self) -> Duration {
        Duration::from_secs(5)
    }

    fn respond(self: Rc<Self>, request: Request) -> Pin<Box<dyn Future<Output = Response>>> {
        Box::pin(async move {
            if request.target().0 != "/metrics" {
                return Response::refusal("404 Not Found", "the metrics are at /metrics");
            }
            match page(&self.0).await {
                Ok(page) => Response::ok("text/plain; version=0.0.4", page.into()),
                Err(error) => Response::refusal("503 Service Unavailable", &error.to_string()),
            }
        })
    }
}
