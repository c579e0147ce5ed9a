use super::*;

fn refusal(spec: &str, method: Method) -> String {
    generated(spec, method, 0..9).unwrap_err().to_string()
}

#[test]
fn what_explodes_is_refused_with_a_cure() {
    for (spec, method, limit, cure) in [
        ("complete:30", ATP, "1000000 packets", "--algorithm v2"),
        ("complete:30", CTP, "1000000 packets", "lower --hops"),
        ("complete:30", v2(Keep::All), "1000000 packets", "lower --max-routes"),
        ("complete:9", Method::Routes, "route generation", "fewer starters"),
        ("complete:7", Method::Simplified, "route simplification", "fewer starters"),
        ("line:1025", V2, "1024 nodes", "ntkd sim"),
    ] {
        let message = refusal(spec, method);
        assert!(message.contains(limit) && message.contains(cure), "{message}");
    }
}

#[test]
fn a_ctp_that_only_grows_longer_is_refused_too() {
    let (cycle, mut setup) = (network("AB BC CA"), Setup::new(CTP));
    setup.ctp_hops = u32::MAX;
    let error = Exploration::new(&cycle, setup).unwrap().run(&[0], |_| Ok(())).unwrap_err();
    assert!(error.to_string().contains("20000000 hops"), "{error}");
}

#[test]
fn a_lone_node_sends_nothing_and_a_part_without_a_starter_learns_nothing() {
    for method in [TP, ATP, CTP, V1, V2, ASYMMETRIC, Method::Routes, Method::Simplified] {
        assert_eq!(generated("line:1", method, [0, 5]).unwrap().packets, 0);
    }
    let pairs = outcome("AB CD", V2, "A").download;
    assert_eq!((pairs.connected, pairs.with_route, pairs.first_missing), (4, 2, Some(["C".into(), "D".into()])));
}

#[test]
fn names_stay_text_and_cannot_steer_a_terminal_or_a_page() {
    let mut topology = Topology::from_links(2, [(0, 1)]);
    topology.names = vec!["007".into(), "<b>\u{1b}[2J".into()];
    assert!(topology.node("7").unwrap_err().to_string().contains("such as \"007\""));
    let outcome = Exploration::new(&topology, Setup::new(V2)).unwrap().run(&[1], |_| Ok(())).unwrap();
    assert!(outcome.to_string().contains("  007\n") && !outcome.to_string().contains('\u{1b}'));
    assert!(!outcome.page("", &topology).contains("<b>"));
}
