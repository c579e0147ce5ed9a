//! The expected values are the papers'. Route simplification and the disjointness formulas are tested in qspn-core.

use std::time::Duration;

use qspn_core::classic::Sense::{Download, Upload};

use super::*;

#[test]
fn a_tp_from_the_middle_of_a_segment_stops_at_both_ends() {
    let segment = network("AB BC CD DE EF");
    let (run, _) = explored(&segment, TP, "D");
    assert_eq!(run.ended, ["DCBA", "DEF"]);
    assert_eq!([run.routes("AD", Download), run.routes("FD", Download)], [["ABCD"], ["FED"]]);
}

#[test]
fn a_tp_teaches_the_way_to_each_of_its_hops() {
    let segment = network("SA AB BC CD");
    let (run, _) = explored(&segment, TP, "S");
    assert_eq!(
        ["DB", "DA", "DS", "BS"].map(|pair| run.routes(pair, Download)),
        [["DCB"], ["DCBA"], ["DCBAS"], ["BAS"]]
    );
}

#[test]
fn generation_gives_the_thirteen_listed_routes() {
    let listed = ["ABDC", "ABDE", "ACDB", "ACDE", "BACDE", "BDCA", "BDE", "CABDE", "CDBA", "CDE", "DBAC", "DCAB", "DE"];
    assert_eq!(walked(outcome(KITE, Method::Routes, "ABCD")), listed);
    assert_eq!(walked(outcome(KITE, Method::Simplified, "ABCD")), ["ABDCABDE", "ACDBACDE"]);
}

#[test]
fn acyclic_floods_teach_every_generated_route() {
    let kite = network(KITE);
    let (run, flooded) = explored(&kite, ATP, "ABCDE");
    let generated = outcome(KITE, Method::Routes, "ABCDE");
    let counts = |outcome: &Outcome| outcome.nodes.iter().map(|node| node.routes).collect::<Vec<_>>();
    assert_eq!(counts(&flooded), counts(&generated));
    assert_eq!(run.routes("EB", Download), ["EDB", "EDCAB"]);
    assert!(walked(generated).iter().all(|route| run.arrived.contains(&format!("tp {route}"))));
}

#[test]
fn a_segment_simplifies_to_a_packet_from_each_end() {
    assert_eq!(walked(outcome("AB BC CD DE EF", Method::Simplified, "ABCDEF")), ["ABCDEF", "FEDCBA"]);
}

#[test]
fn a_cycle_simplifies_to_one_packet_each_way_around_a_pivot() {
    let outcome = outcome("AB BC CD DE EF FA", Method::Simplified, "ABCDEF");
    assert!(all_best(&outcome) && outcome.nodes.iter().all(|node| node.routes == 10));
    let routes = walked(outcome);
    assert_eq!(routes.len(), 2);
    assert!(routes.iter().all(|route| route.len() == 11 && route[..5] == route[6..]), "{routes:?}");
}

#[test]
fn a_ctp_circles_until_it_is_cut_off() {
    let cycle = network("AB BC CA");
    let (run, outcome) = explored(&cycle, CTP, "A");
    assert_eq!(run.ended, ["ABCABCABC", "ACBACBACB"]);
    assert_eq!(outcome.notes, ["a CTP never ends: 2 were cut off after 8 hops"]);
}

#[test]
fn the_end_of_a_segment_reflects_a_ctp_empty() {
    let segment = network("AB BC CN");
    assert_eq!(explored(&segment, CTP, "A").0.arrived[2..7], ["tp ABCN", "tp NC", "tp NCB", "tp NCBA", "tp AB"]);
}

#[test]
fn on_a_cycle_of_three_v2_ends_as_abcabc_and_acbacb() {
    let cycle = network("AB BC CA");
    assert_eq!(explored(&cycle, v2(Keep::All), "A").0.ended, ["ABCABC", "ACBACB"]);
}

#[test]
fn flux_counts_two_forwarded_and_one_started_as_three() {
    // A sends four copies in all.
    let a = &outcome("AB BC CA", v2(Keep::All), "A").nodes[0];
    assert_eq!((&*a.id, a.received, a.flux), ("A", 2, 3));
}

#[test]
fn v1_from_e_makes_d_and_f_the_extreme_nodes() {
    // The links are those that the paper's account names, and the delays give its order of events.
    let graph = network("EA EC2 AC2 AB3 AD3 CD BD2 BF DF3");
    let (run, outcome) = explored(&graph, V1, "E");
    let opened = run.arrived.iter().filter_map(|it| it.strip_prefix("qopen ")).filter(|body| body.len() == 2);
    let mut extremes: Vec<_> = opened.map(|body| &body[..1]).collect();
    extremes.sort();
    assert_eq!(extremes, ["D", "F"]);
    assert_eq!(outcome.download.with_route, 30);
}

#[test]
fn a_ctp_cannot_tell_of_a_worsened_link_but_can_of_a_better_one() {
    let cycle = network("AB4 BC4 CA4");
    let after = |millis| {
        let (mut run, _) = explored(&cycle, V2, "ABC");
        run.exploration.set_delay(0, 1, Duration::from_millis(millis));
        let outcome = run.start("AB");
        (outcome.packets, all_best(&outcome))
    };
    assert_eq!(after(20), (4, false), "each of the four is dropped at its first hop");
    assert!(matches!(after(1), (5.., true)));
}

#[test]
fn the_asymmetric_form_reflects_the_whole_body_and_reads_uploads_from_it() {
    let segment = network("AB BC CN");
    let (run, outcome) = explored(&segment, ASYMMETRIC, "A");
    assert!(run.arrived.contains(&"tp ABCNCBA".to_owned()));
    assert_eq!(run.routes("AN", Upload), ["ABCN"]);
    assert_eq!(outcome.upload.unwrap().with_best_route, 12);
}

#[test]
fn a_narrow_link_holds_packets_back_so_a_wide_detour_wins() {
    let mut cycle = network("AB BC CA");
    cycle.links[0].bandwidth = Some(12_000);
    let (run, _) = explored(&cycle, TP, "A");
    assert_eq!(run.arrived[..2], ["tp AC", "tp ACB"]);
    assert_eq!(explored(&cycle, V2, "ABC").0.routes("BA", Download), ["BCA"]);
}

#[test]
fn only_the_asymmetric_form_finds_that_uploads_are_better_off_another_way() {
    // A cannot send faster than its narrow link to B, so only downloads gain by going round it.
    let mut cycle = network("AB BC CA");
    cycle.links[0].bandwidth = Some(12_000);
    let routes = |method| {
        let mut setup = Setup::new(method);
        setup.uploads.insert(0, 12_000);
        let mut run = Run::new(&cycle, setup);
        run.start("A");
        [Download, Upload].map(|sense| run.routes("AB", sense))
    };
    assert_eq!(routes(V2), [["ACB"], ["ACB"]]);
    assert_eq!(routes(ASYMMETRIC), [["ACB"], ["AB"]]);
}

#[test]
fn either_measure_of_disjointness_trades_a_twin_route_for_a_separate_one() {
    let graph = network("SA10 SB11 AX10 BX10 XY10 YP10 SZ30 ZP30");
    let kept = |measure| explored(&graph, keeping(2, measure), "SABXYPZ").0.routes("PS", Download);
    assert_eq!(kept(None), ["PYXAS", "PYXBS"]);
    assert_eq!(kept(Some(Disjointness::Similarity)), ["PYXAS", "PZS"]);
    assert_eq!(kept(Some(Disjointness::Counters)), ["PYXAS", "PZS"]);
}
