//! The body of the fuzz target for reports, and sound ones to start from.

use std::time::Duration;

use qspn_core::{
    Time,
    wire::overlay::{Payload, ServiceNumber},
};
use qspn_hier::Address;
use qspn_overlay::{Class, Destination, Event, Overlay};
use qspn_report::{
    Ask, Bytes, Exit, Failure, Location, LostLink, Network, Offer, ReportedLink, ReportedProblem, Summary, Way, WayEnd,
    Whom,
    inquiry::{Inquiry, Outcome, Owners, Trace, Walk},
    service::{Order, ReportInput, ReportNotice, Reports, Subject, Surroundings},
    view::MeshView,
};

use crate::{
    names::{NoRoutes, lone_overlay},
    plan,
};

fn address(position: u32) -> Address {
    Address::from_fn(2, |level| (position * u32::from(level)).into())
}

/// Every router answers with the same bytes. An inquiry has to end all the same.
fn feed<I: Inquiry>(mut inquiry: I, bytes: &[u8]) -> I {
    for number in 0..100_000 {
        if inquiry.next_question(number).is_none() {
            return inquiry;
        }
        inquiry.take(number, Ok(bytes.to_vec()));
    }
    panic!("an inquiry does not end");
}

/// A lone router is given `request`, and then asks itself and gets `page` for every page.
pub fn exchange(request: &[u8], page: &[u8]) -> Outcome {
    let (mut overlay, mut reports, mut notices) = (lone_overlay(1, 1), Reports::new(1), Vec::new());
    let mut step = |overlay: &mut Overlay, work: &mut dyn FnMut(&mut Reports, &mut Surroundings)| {
        let (describe, out) = (&|_: &Overlay, _| Summary::default(), &mut |notice| notices.push(notice));
        work(&mut reports, &mut Surroundings { now: Time::ZERO, overlay, describe, out });
        std::mem::take(&mut notices)
    };
    overlay.request_for(
        Time::ZERO,
        ServiceNumber::REPORTS,
        Destination::Node(address(1)),
        Class::Lookup,
        Payload(request.into()),
    );
    let ask = Ask::summary(Some(Whom::Router(address(1))), None);
    let mut inputs = vec![ReportInput::Ask(7, ask, Duration::from_secs(1))];
    for _ in 0..10_000 {
        let notices = if let Some(input) = inputs.pop() {
            let mut input = Some(input);
            step(&mut overlay, &mut |reports, cx| reports.handle(cx, input.take().unwrap()))
        } else {
            let mut event = Some(overlay.poll(Time::ZERO, &NoRoutes).expect("the question is never answered"));
            if let Some(Event::Response(_, Ok(answer))) = &mut event {
                answer.0 = page.into();
            }
            step(&mut overlay, &mut |reports, cx| reports.handle_event(cx, event.take().unwrap()))
        };
        for notice in notices {
            match notice {
                ReportNotice::Answered(_, outcome) => return outcome,
                ReportNotice::Wanted(Order { ticket, subject: Subject::Summary(summary, _), .. }) => {
                    inputs.push(ReportInput::Summary(ticket, summary));
                }
                _ => {}
            }
        }
    }
    panic!("a report never ends");
}

/// A page of a report that is said to have this length.
pub fn page(length: usize, bytes: &[u8]) -> Vec<u8> {
    Payload::of(&(1, (length as u32, Bytes::from(bytes)))).0
}

/// The bytes are a request, a page, and a whole report. Says whether they are a sound summary.
pub fn report(bytes: &[u8]) -> bool {
    let (plan, toward) = (plan("256,4"), [10, 0, 0, 9].into());
    let _ = exchange(bytes, bytes);
    let mesh = feed(Walk::new(plan, 1 << 20), bytes).finish();
    let by_id = mesh.routers_by_id();
    assert_eq!(by_id.len(), mesh.routers.len(), "two routers have one id");
    assert!(mesh.links.iter().all(|it| by_id.contains_key(&*it.source) && by_id.contains_key(&*it.target)));
    feed(Trace::new(plan, toward), bytes).finish();
    feed(Owners::new(vec![("192.168.7.0/24".parse().unwrap(), None)]), bytes);
    let summary = Payload(bytes.into()).read::<Summary>();
    if summary.is_none() {
        assert_eq!(exchange(&[], &page(bytes.len(), bytes)), Err(Failure::Malformed));
    }
    summary.map(|summary| MeshView::around(&plan, &summary)).is_some()
}

/// The first is a summary.
pub fn seeds() -> Vec<Vec<u8>> {
    let link =
        |id: u32| ReportedLink { id: id.into(), address: Some(address(id)), release: id as u8, ..Default::default() };
    let summary = Summary {
        id: 1,
        address: Some(address(1)),
        name: Some("roof".into()),
        problems: vec![ReportedProblem { code: "a".into(), cause: "b".into(), cure: "c".into() }],
        links: (1..5).map(link).collect(),
        lost: vec![LostLink { id: 9, address: Some(address(9)), name: None, ago_s: 5 }],
        prefixes: vec![Network("192.168.7.0/24".parse().unwrap())],
        exits: vec![Exit { is_ipv4: true, has_uplink: false, link: Some(0) }],
        keys: vec![1, 2],
        location: Location::new(1.0, 2.0),
        services: vec![Offer { title: "d".into(), url: "e".into() }],
        way: Some(Way { end: WayEnd::ONWARD, prefix: None, links: vec![2] }),
        ..Summary::default()
    };
    let summary = Payload::of(&summary).0;
    let (request, siblings) = (Payload::of(&(0, Bytes::new(), 7, 0)).0, Payload::of(&[(address(3), 1, 4)]).0);
    vec![summary.clone(), page(summary.len(), &summary), request, siblings]
}
