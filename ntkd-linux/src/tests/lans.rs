//! The addresses of the setting `lan`.

use super::*;
use crate::sharing::Sharing;

const OLD: [&str; 2] = ["10.1.2.1", "fd6e:746b:102::1"];
const NEW: [&str; 2] = ["10.3.4.1", "fd6e:746b:304::1"];
const FIRST: &str = "10.1.2.1/24 fd6e:746b:102:1::1/64";

fn add_interface(name: &str) {
    ip(&format!("link add {name} up type veth peer {name}-peer"));
    ip(&format!("link set {name}-peer up"));
}

fn set_lans(kernel: &mut Kernel, names: &[&str]) {
    kernel.set_sharing(Sharing { lans: names.iter().map(|&name| name.into()).collect(), ..Sharing::default() });
}

/// With levels that leave a node a /24 and a /48.
fn open_with(mesh: &Mesh, names: &[&str]) -> Kernel {
    let mut kernel = Kernel::open(KernelOptions { level_bits: 16, ..options(mesh, 0) }).unwrap();
    set_lans(&mut kernel, names);
    kernel
}

fn seat(kernel: &mut Kernel) {
    let own = [route("10.1.2.0/24", &[]), route("fd6e:746b:102::/48", &[])];
    kernel.apply([addresses(&OLD, &[]), KernelChange::Sweep].into_iter().chain(own).collect());
    settle(kernel);
}

/// The interface's global addresses that `filter` selects, sorted.
fn listed(name: &str, filter: &str) -> String {
    let text = ip(format!("-br addr show {name} scope global {filter}").trim());
    let mut addresses = Vec::from_iter(text.split(' ').filter(|word| word.contains('/')));
    addresses.sort();
    addresses.join(" ")
}

#[test]
fn a_lan_follows_its_interface_and_is_repaired() {
    on_a_host(|mesh| {
        let mut kernel = open_with(mesh, &["lan0"]);
        seat(&mut kernel);
        assert!(has_problem(&kernel, "LAN lan0 does not exist"));
        add_interface("lan0");
        let is_whole = |kernel: &mut Kernel| {
            settle(kernel);
            assert_eq!((listed("lan0", "permanent"), problems(kernel)), (FIRST.into(), vec![]));
            for client in ["10.1.2.9", "fd6e:746b:102:1::9"] {
                assert!(ip(&format!("route get {client}")).contains("dev lan0"));
            }
        };
        is_whole(&mut kernel);
        for (harm, problem, cure) in [
            ("link set lan0 down", "is down", "link set lan0 up"),
            ("link set lan0 mtu 1000", "has IPv6 off", "link set lan0 mtu 1500"),
            ("link set lan0 name other", "does not exist", "link set other name lan0"),
        ] {
            if harm.contains("name") {
                ip("link set lan0 down");
            }
            ip(harm);
            settle(&mut kernel);
            assert!(has_problem(&kernel, problem), "{harm}: {:?}", problems(&kernel));
            ip(cure);
            ip("link set lan0 up");
            is_whole(&mut kernel);
        }
        for harm in [
            "addr flush lan0 scope global",
            "route del 10.1.2.0/24 dev lan0",
            "route del fd6e:746b:102:1::/64 dev lan0",
            "addr change fd6e:746b:102:1::1/64 dev lan0 valid_lft 100 preferred_lft 100",
        ] {
            ip(harm);
            is_whole(&mut kernel);
        }
        ip("link add bridge0 type bridge");
        ip("link set lan0 master bridge0");
        settle(&mut kernel);
        assert!(has_problem(&kernel, "put bridge0 in its place"));
        ip("link del lan0");
        add_interface("lan0");
        is_whole(&mut kernel);
    });
}

#[test]
fn an_old_network_is_deprecated_and_does_not_hide_its_next_owner() {
    on_a_host(|mesh| {
        add_interface("lan0");
        let mut kernel = open_with(mesh, &["lan0"]);
        kernel.attach(PortId(0), mesh.index(0, "mesh0").unwrap());
        seat(&mut kernel);
        kernel.apply(vec![addresses(&NEW, &OLD), route("10.3.4.0/24", &[]), route("fd6e:746b:304::/48", &[])]);
        settle(&mut kernel);
        assert_eq!(listed("lan0", "-deprecated"), "10.3.4.1/24 fd6e:746b:304:1::1/64");
        assert_eq!(listed("lan0", "deprecated"), FIRST);
        assert!(ip("route get fd6e:746b:102:1::9").contains("dev lan0"));

        let away = [via(0, "fe80::1")];
        kernel.apply(vec![addresses(&NEW, &[]), route("10.1.2.0/24", &away), route("fd6e:746b:102::/48", &away)]);
        settle(&mut kernel);
        assert_eq!(listed("lan0", "deprecated dynamic"), "fd6e:746b:102:1::1/64");
        assert_eq!(kernel.lans()[0].deprecated, ["fd6e:746b:102:1::/64".parse().unwrap()]);
        for theirs in ["10.1.2.1", "10.1.2.9", "fd6e:746b:102::1", "fd6e:746b:102:1::9"] {
            assert!(ip(&format!("route get {theirs}")).contains("dev mesh0"), "{theirs}");
        }
        assert_eq!(problems(&kernel), [""; 0]);

        seat(&mut kernel);
        assert_eq!(listed("lan0", "-deprecated permanent"), FIRST);
        assert!(ip("route get fd6e:746b:102:1::9").contains("dev lan0"));
        kernel.close();
        assert_eq!(listed("lan0", ""), "");
    });
}

#[test]
fn lans_keep_their_networks_through_a_new_list_a_crash_and_a_restart() {
    on_a_host(|mesh| {
        add_interface("lan0");
        add_interface("lan1");
        ip("addr add 192.168.1.1/24 dev lan0");
        let mut kernel = open_with(mesh, &["lan0"]);
        seat(&mut kernel);
        // The router must not take its own advertisements, or a client's.
        assert_eq!(["lan0", "lan1"].map(|name| sysctl(&format!("ipv6/conf/{name}/accept_ra"))), ["1", "2"]);
        set_lans(&mut kernel, &["lan1", "lan0"]);
        settle(&mut kernel);
        let both = || [listed("lan0", ""), listed("lan1", "")];
        let second = "10.1.2.129/25 fd6e:746b:102:2::1/64";
        let expected = ["10.1.2.1/25 192.168.1.1/24 fd6e:746b:102:1::1/64", second];
        assert_eq!(both(), expected);

        drop(kernel);
        let mut kernel = open_with(mesh, &["lan1", "lan0"]);
        kernel.apply(vec![addresses(&[], &[])]);
        assert_eq!(both(), expected);
        seat(&mut kernel);
        assert_eq!(both(), expected);

        set_lans(&mut kernel, &["lan1"]);
        assert_eq!(both(), ["192.168.1.1/24", second]);
        kernel.close();
        assert_eq!(both(), ["192.168.1.1/24", ""]);
        let mut kernel = open_with(mesh, &["lan1"]);
        seat(&mut kernel);
        assert_eq!(both(), ["192.168.1.1/24", second]);

        drop(kernel);
        seat(&mut open_with(mesh, &[]));
        assert_eq!(both(), ["192.168.1.1/24", ""]);
    });
}

#[test]
fn levels_that_leave_too_little_are_a_problem() {
    on_a_host(|mesh| {
        add_interface("lan0");
        add_interface("lan1");
        for (level_bits, node, expected, problem) in [
            (24, "fd6e:746b:102:300::1", "fd6e:746b:102:301::1/64", None),
            (32, "fd6e:746b:102:304::1", "fd6e:746b:102:304::1/64", Some("LAN lan1 gets no IPv6 network")),
            (40, "fd6e:746b:102:304:500::1", "", Some("LAN lan0 gets no network")),
        ] {
            let mut kernel = Kernel::open(KernelOptions { level_bits, ..options(mesh, 0) }).unwrap();
            set_lans(&mut kernel, &["lan0", "lan1"]);
            let own = format!("{}/{}", node.trim_end_matches('1'), 32 + level_bits);
            kernel.apply(vec![addresses(&["10.1.2.3", node], &[]), route(&own, &[]), KernelChange::Sweep]);
            settle(&mut kernel);
            assert_eq!(listed("lan0", ""), expected);
            match problem {
                Some(words) => assert!(has_problem(&kernel, words), "{:?}", problems(&kernel)),
                None => assert_eq!(problems(&kernel), [""; 0]),
            }
            if !expected.is_empty() {
                assert!(ip(&format!("route get {}", expected.replace("1/64", "9"))).contains("dev lan0"));
            }
            kernel.close();
        }
    });
}
