//! What the comparison with the daemon relies on.

use std::time::Duration;

use qspn_hier::Plan;

use super::*;
use crate::sim::{Scenario, Simulation};

#[test]
fn the_daemon_sends_no_etp_at_rest_and_routes_around_a_link_that_slows() {
    let plan = Plan::new("256,256,256".parse().unwrap(), Some(Plan::DEFAULT_IPV4), None, false).unwrap();
    let scenario = Scenario::new(network("AB BC CA"), plan, 1);
    let mut simulation = Simulation::new(&scenario);
    simulation.settle();
    let boot = simulation.etps_sent().to_vec();
    simulation.advance(Duration::from_secs(90));
    assert!(boot.iter().all(|&etps| etps > 0) && simulation.etps_sent() == boot);

    simulation.set_delay(0, 1, Duration::from_millis(150));
    simulation.advance(Duration::from_secs(90));
    assert_eq!(simulation.trace(0, 1), Some(vec![0, 2, 1]));
    assert!(simulation.etps_sent()[0] > boot[0]);
}
