//! The services that this build has.

use qspn_hier::Plan;

use super::{
    forwarding::ForwardingService, lanes::LaneService, prefixes::PrefixService, reports::ReportService,
    service::Service,
};

/// They hear of each change in this order.
pub(super) fn all(plan: Plan, seed: u64) -> Vec<Box<dyn Service>> {
    let mut services: Vec<Box<dyn Service>> = vec![Box::new(PrefixService::new(seed.rotate_left(7)))];
    if !plan.internal_levels().is_empty() {
        services.push(Box::new(LaneService::default()));
    }
    #[cfg(feature = "names")]
    services.push(Box::new(super::names::NameService::new(seed.rotate_left(42))));
    services.push(Box::new(ReportService::new(seed.rotate_left(53))));
    services.push(Box::new(ForwardingService::new(seed.rotate_left(31))));
    services
}
