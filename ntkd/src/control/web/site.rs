//! Answers the page's requests. However many viewers there are, the mesh is asked at a bounded rate.

use std::{
    cell::{Cell, RefCell},
    net::IpAddr,
    pin::Pin,
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use qspn_core::{Pace, Time, wire::overlay::Ip};
use qspn_report::{
    Ask, Whom,
    inquiry::{Single, Trace},
    view::MeshView,
};

use super::{
    hosts, page,
    survey::{Survey, run},
};
use crate::control::{
    backend::Backend,
    http::{Request, Response, Site},
};

const JSON: &str = "application/json";
/// An answer serves all viewers for this long. It is just under the second after which a page asks again.
const LIFE: Duration = Duration::from_millis(800);
const MAX_ANSWERS: usize = 8;
/// Between two inquiries, after a burst.
const GAP: Duration = Duration::from_millis(200);
const BURST: u32 = 10;

pub struct Web {
    backend: Rc<Backend>,
    survey: Rc<Survey>,
    /// By their requests, the oldest first.
    answers: RefCell<Vec<(Wanted, Time, Rc<str>)>>,
    /// For this router's own report, and for all else.
    paces: RefCell<[Pace; 2]>,
    measurements: Cell<Pace>,
}

#[derive(Clone, Copy, PartialEq)]
struct Wanted {
    /// The router, if it is not this one.
    at: Option<IpAddr>,
    /// For its way to a gateway, the unspecified address of a family. Otherwise its report is wanted.
    toward: Option<IpAddr>,
}

impl Web {
    pub fn new(backend: Rc<Backend>) -> Self {
        let (survey, answers, paces, measurements) = Default::default();
        Self { backend, survey, answers, paces, measurements }
    }

    async fn answer(&self, request: &Request) -> Result<Response> {
        let (daemon, (path, query)) = (&*self.backend.daemon, request.target());
        if !hosts::is_own(daemon, request.header("host").unwrap_or_default()).await {
            return Ok(Response::refusal("421 Misdirected Request", "use one of this router's own addresses or names"));
        }
        let toward = match path {
            "/" => {
                let (html, policy) = page::html("null")?;
                let headers = format!("Content-Security-Policy: {policy}; frame-ancestors 'none'\r\n");
                return Ok(Response { headers, ..Response::ok("text/html", html.into()) });
            }
            "/mesh.json" => return Ok(Response::ok(JSON, self.survey.get(daemon)?)),
            "/router.json" => None,
            "/links.json" => {
                let mut pace = self.measurements.get();
                if query.is_empty() && pace.admits(daemon.clock.now(), 1, LIFE) {
                    daemon.measure_links();
                }
                self.measurements.set(pace);
                None
            }
            "/ipv4.json" => Some([0; 4].into()),
            "/ipv6.json" => Some([0; 16].into()),
            _ => return Ok(Response::refusal("404 Not Found", "the page is at /")),
        };
        let at = query.parse().ok();
        if at.is_none() && !query.is_empty() {
            return Ok(Response::refusal("400 Bad Request", "only a router's IP address can follow the ?"));
        }
        Ok(Response::ok(JSON, self.cached(Wanted { at, toward }).await?))
    }

    async fn cached(&self, wanted: Wanted) -> Result<Rc<str>> {
        let clock = self.backend.daemon.clock;
        self.answers.borrow_mut().retain(|(_, at, _)| clock.now() - *at < LIFE);
        if let Some((.., answer)) = self.answers.borrow().iter().find(|it| it.0 == wanted) {
            return Ok(answer.clone());
        }
        let uses_mesh = wanted.at.or(wanted.toward).is_some();
        let is_admitted = self.paces.borrow_mut()[usize::from(uses_mesh)].admits(clock.now(), BURST, GAP);
        ensure!(is_admitted, "too many people are asking this router just now");
        let answer = Rc::<str>::from(self.inquire(wanted).await?);
        let mut answers = self.answers.borrow_mut();
        if answers.len() < MAX_ANSWERS {
            answers.push((wanted, clock.now(), answer.clone()));
        }
        Ok(answer)
    }

    async fn inquire(&self, Wanted { at, toward }: Wanted) -> Result<String> {
        let daemon = &*self.backend.daemon;
        let (session, whom) = (daemon.reports.open_session()?, at.map(|ip| Whom::Holder(Ip(ip))));
        if let Some(ip) = toward {
            let trace = run(session, Trace::one_way(daemon.plan, whom, ip), |_| {}).await;
            return Ok(serde_json::to_string(&trace.finish())?);
        }
        let summary = run(session, Single::new(Ask::summary(whom, None)), |_| {}).await.into_summary();
        Ok(serde_json::to_string(&MeshView::around(&daemon.plan, &summary.context("that router gives no report")?))?)
    }
}

impl Site for Web {
    fn name(&self) -> &'static str {
        "the page"
    }

    /// A large mesh has a megabyte of JSON, and a viewer may be behind a slow link.
    fn patience(&self) -> Duration {
        Duration::from_secs(60)
    }

    fn respond(self: Rc<Self>, request: Request) -> Pin<Box<dyn Future<Output = Response>>> {
        Box::pin(async move {
            let refusal = |error| Response::refusal("503 Service Unavailable", &format!("{error:#}"));
            self.answer(&request).await.unwrap_or_else(refusal)
        })
    }
}
