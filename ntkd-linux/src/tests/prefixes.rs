//! Announced routes: their number, their source, and the guard on interfaces that come later.

use std::net::Ipv4Addr;

use qspn_hier::Prefix;
use qspn_prefix::MAX_PREFIXES;

use super::*;

#[test]
fn a_whole_mesh_of_prefixes_outlasts_a_renumbering_and_goes_at_the_exit() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.apply(vec![addresses(&["10.0.0.1"], &[]), KernelChange::Sweep]);
        for number in 0..MAX_PREFIXES as u32 {
            let prefix = Prefix::new(Ipv4Addr::from_bits(0xac10_0000 + (number << 4)).into(), 28).unwrap();
            kernel.want_announced(prefix, Some(&[via(number % 2, "fe80::1")]));
        }
        kernel.apply(Vec::new());
        // IPv4 deletes a route along with its source.
        kernel.apply(vec![addresses(&["10.0.0.2"], &[])]);
        let source = "10.0.0.2".parse().ok();
        assert_eq!(mesh.routes(0).unwrap().iter().filter(|route| route.source == source).count(), MAX_PREFIXES);
        kernel.close();
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers::default());
    });
}

#[test]
fn the_guard_covers_lanes_and_a_port_that_has_just_gone() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.want_announced("::/0".parse().unwrap(), Some(&[via(0, "fe80::1")]));
        kernel.apply(vec![KernelChange::Sweep]);
        kernel.apply(vec![KernelChange::Lane { lane: LANE, ports: vec![PortId(0)] }]);
        kernel.detach(PortId(1));
        let (rules, lane) = (ip("-6 rule"), format!("ntk0-{}", mesh.index(0, "mesh0").unwrap()));
        for name in ["mesh0", "mesh1", &lane] {
            assert!(rules.contains(&format!("iif {name} goto 4000000000")), "{name}: {rules}");
        }
        assert!(!ip("-4 rule").contains("goto"), "each family has its own guard");
    });
}

#[test]
fn the_mesh_address_stays_the_source_of_errors_through_a_renumbering() {
    on_a_host(|mesh| {
        ip("address add 192.0.2.2/24 dev mesh1");
        ip("route add default via 192.0.2.1");
        let mut kernel = open(mesh, 0);
        kernel.want_announced("0.0.0.0/0".parse().unwrap(), Some(&[via(0, "fe80::1")]));
        let internal = route_in(None, "10.255.0.2/32", &[via(0, "fe80::1")], Some("10.255.0.1"));
        kernel.apply(vec![addresses(&["10.0.0.1"], &["10.255.0.1"]), internal, KernelChange::Sweep]);
        kernel.apply(vec![addresses(&["10.0.0.2"], &["10.0.0.1", "10.255.0.1"])]);
        let listing = ip("-4 -br address show lo");
        assert!(listing.ends_with("127.0.0.1/8 10.0.0.2/32 10.0.0.1/32 10.255.0.1/32"), "{listing}");
        assert!(ip("route show 10.255.0.2").contains("src 10.255.0.1"));
        assert_eq!(ip("-4 -br address show lo -deprecated"), "lo UNKNOWN 127.0.0.1/8 10.0.0.2/32");
    });
}

/// The kernel would take the request to remove the rule for all packets as one to remove the first for a LAN.
#[test]
fn rules_keep_their_order_as_lans_lose_their_carrier_one_by_one() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.want_announced("192.168.0.0/16".parse().unwrap(), Some(&[via(0, "fe80::1")]));
        kernel.apply(vec![KernelChange::Sweep]);
        for number in 1..=2 {
            ip(&format!("link add lan{number} up type veth peer name far{number}"));
            ip(&format!("address add 192.168.{number}.1/24 dev lan{number}"));
            settle(&mut kernel);
            kernel.wake_prefixes(kernel.prefixes.deadline().unwrap());
        }
        let rules = ip("-4 rule show priority 32765").replace("32765: from all ", "").replace(" proto 110", ",");
        let lans = "to 192.168.1.0/24 lookup 27110, to 192.168.2.0/24 lookup 27110,";
        assert_eq!(rules, format!("{lans} lookup main suppress_prefixlength 0, lookup 27110,"));
    });
}
