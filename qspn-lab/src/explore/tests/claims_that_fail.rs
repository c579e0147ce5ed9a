//! The smallest counter-example that we know to each. docs/internals/papers.md lists them.

use qspn_core::classic::Sense::{Download, Upload};

use super::*;

#[test]
fn the_listed_routes_leave_out_those_from_e_so_nobody_reaches_it() {
    assert_eq!(walked(outcome(KITE, Method::Routes, "E")), ["EDBAC", "EDCAB"]);
    let kite = network(KITE);
    let (run, _) = explored(&kite, Method::Simplified, "ABCD");
    assert!(["AE", "BE", "CE", "DE"].iter().all(|pair| run.routes(pair, Download).is_empty()));
}

#[test]
fn a_packet_that_is_dull_for_one_node_can_hold_news_for_the_next() {
    // B drops AB, as it knows a better way to A. So nothing travels from B to C, and C never finds their link.
    let triangle = network("AB3 AC BC");
    let (run, outcome) = explored(&triangle, V2, "A");
    assert!(run.ended.contains(&"AB".to_owned()));
    assert_eq!(run.routes("CB", Download), ["CAB"]);
    assert_eq!((outcome.download.with_route, outcome.download.with_best_route), (6, 3));
}

#[test]
fn the_mean_flux_can_exceed_the_node_count() {
    assert_eq!(outcome("AB3 AC2 AD BC3 BD5", V2, "A").mean_flux, 4.25);
    for delays in 0..9 * 9 * 9 {
        let links = format!("AB{} AC{} BC{}", delays % 9 + 1, delays / 9 % 9 + 1, delays / 81 + 1);
        assert!(outcome(&links, V2, "A").mean_flux <= 3.0, "{links} is a smaller example");
    }
}

#[test]
fn v1_can_send_more_packets_than_v2() {
    let packets = |method| outcome("AB BC CA", method, "A").packets;
    assert_eq!([V1, V2, v2(Keep::All)].map(packets), [12, 8, 10]);
}

#[test]
fn the_asymmetric_form_can_leave_a_node_without_an_upload_route() {
    let segment = network("AB BC");
    let (run, _) = explored(&segment, ASYMMETRIC, "B");
    assert_eq!(run.ended, ["BABCB", "BCBAB"]);
    assert!(["AB", "AC", "CA", "CB"].iter().all(|pair| run.routes(pair, Upload).is_empty()));
}

#[test]
fn a_mean_counter_of_two_need_not_mark_a_copy() {
    // SN is N's second route to S, so P takes SNP for a copy of SANP.
    let graph = network("SA AN SN3 NP");
    let kept = |measure| explored(&graph, keeping(2, measure), "SANP").0.routes("PS", Download);
    assert_eq!(kept(None), ["PNAS", "PNS"]);
    assert_eq!(kept(Some(Disjointness::Counters)), ["PNAS"]);
}

#[test]
fn counters_can_cost_a_node_its_best_route() {
    let best = |measure| all_best(&outcome("AB AC BC3", keeping(2, measure), "A"));
    assert!(best(None) && !best(Some(Disjointness::Counters)));
}

#[test]
fn similarity_can_cost_a_node_its_best_route() {
    let best = |measure| all_best(&outcome("AB AC BC AD2 DE", keeping(1, measure), "A"));
    assert!(best(None) && !best(Some(Disjointness::Similarity)));
}
