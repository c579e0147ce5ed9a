//! `ntkd check` on the settings for announced prefixes, gateways and LANs.

use qspn_lab::mesh::isolated;

use crate::{
    node::{failure, line, ntkd, printed, run},
    settings::check,
};

#[track_caller]
pub fn assert_lines(listing: &str, lines: &[&str]) {
    for line in lines {
        assert!(listing.lines().any(|listed| listed == *line), "{line} is not in {listing}");
    }
}

#[test]
fn every_form_is_listed_and_reads_back() {
    let file = "announce = ['192.168.7.0/24', 'FD00:7::/48', 'interface:br-*', 'protocol:Babel', 'protocol:12', \
                'protocol:77', 'table:100', 'table:254', '192.168.7.0/24']\n\
                accept = ['default', '172.16.0.0/12:16-24', 'private']\n\
                gateway = true\ngateway_check = ['192.0.2.1', '::ffff:192.0.2.2', '2001:db8::1']\nlan = 'br-lan'";
    let listing = printed(check(ntkd(&["check", "eth0"]), file));
    assert_lines(
        &listing,
        &[
            "announce = [\"192.168.7.0/24\", \"fd00:7::/48\", \"interface:br-*\", \"protocol:babel\", \"protocol:bird\", \
             \"protocol:77\", \"table:100\", \"table:main\"]",
            r#"accept = ["default", "172.16.0.0/12:16-24", "private"]"#,
            "gateway = true",
            r#"gateway_check = ["192.0.2.1", "192.0.2.2", "2001:db8::1"]"#,
            r#"lan = ["br-lan"]"#,
        ],
    );
    assert_eq!(printed(check(ntkd(&["check"]), &listing)), listing);
}

#[test]
fn repeated_flags_add_up_and_replace_the_files_list() {
    let flags = "check --announce 172.16.1.0/24 eth0 --announce table:7,table:8 --gateway --gateway-check 192.0.2.1 \
                 --gateway-check 192.0.2.2 --accept none";
    let mut command = ntkd(&Vec::from_iter(flags.split(' ')));
    command.env("NTKD_LAN", "br0 br1");
    assert_lines(
        &printed(check(command, "announce = ['192.168.7.0/24']\nlan = ['br9']")),
        &[
            r#"interfaces = ["eth0"]"#,
            r#"announce = ["172.16.1.0/24", "table:7", "table:8"]"#,
            "accept = []",
            r#"gateway_check = ["192.0.2.1", "192.0.2.2"]"#,
            r#"lan = ["br0", "br1"]"#,
        ],
    );
}

#[test]
fn a_mistake_is_named_with_its_cure() {
    for (file, words) in [
        (
            "announce = '192.168.7.1/24'",
            "announce: 192.168.7.1/24 has host bits set: write its network, 192.168.7.0/24",
        ),
        ("announce = 'protocol:42'\nreplace_babeld = true", "replace_babeld: with protocol:babel in `announce`"),
        ("announce = 'fd00:7::1/64'", "write its network, fd00:7::/64"),
        ("announce = '192.168.7.1'", "write 192.168.7.1/32"),
        ("announce = '192.168.7.0/33'", "write a prefix such as"),
        ("announce = '192.168.7.0/255.255.255.0'", "write a prefix such as"),
        ("announce = 'br-lan'", "interface:NAME"),
        ("announce = 'interface: br-lan'", "with no space"),
        ("announce = '10.1.0.0/16'", "inside the mesh's own range 10.0.0.0/8"),
        ("announce = 'fd6e:746b:1::/48'", "set ipv6_prefix"),
        ("announce = '0.0.0.0/0'", "set gateway = true"),
        ("announce = '::/0'", "set gateway = true"),
        ("announce = 'default'", "set gateway = true"),
        ("announce = 'fe80::/64'", "is link-local"),
        ("announce = 'protocol:babeld'", "or one of kernel,"),
        ("announce = 'protocol:256'", "from 1 to 255"),
        ("announce = 'protocol:110'", "ntkd's own routes"),
        ("announce = 'protocol:babel'\nroute_protocol = 42", "change route_protocol"),
        ("announce = 'table:28000'", "are ntkd's own"),
        ("announce = 'table:27110'", "are ntkd's own"),
        ("announce = 'table:local'", "write interface:NAME"),
        ("announce = 'table:0'", "write main, or its number"),
        ("accept = '172.16.0.1/12:16-24'", "write its network, 172.16.0.0/12"),
        ("accept = 'all'", "private, default and none"),
        ("gateway = '192.0.2.1'", "neither true nor false"),
        ("gateway_interfaces = '192.0.2.1'", "is an address: name the uplink's interface"),
        ("gateway_interfaces = '192.0.2.0/24'", "cannot be an interface"),
        ("gateway = true\ngateway_check = 'example.org'", "is not an IP address"),
        ("gateway = true\ngateway_check = '10.0.0.1'", "name a host beyond the uplink"),
        ("gateway = true\ngateway_check = '::1'", "loopback"),
        ("lan = 'eth1'", "eth1 is also one of the mesh's interfaces"),
        ("lan = 'br-*'", "name each interface"),
        ("lan = '192.168.7.0/24'", "put a network in `announce`"),
        ("lans = 'br-lan'", "did you mean lan?"),
    ] {
        let error = failure(check(ntkd(&["check", "eth*"]), file));
        assert!(error.contains(words), "{file}: {error}");
    }
}

#[test]
fn a_router_announces_up_to_1024() {
    let file = |count| format!("announce = {:?}", Vec::from_iter((0..count).map(|it| format!("fd00:{it:x}::/48"))));
    assert!(printed(check(ntkd(&["check", "eth0"]), file(1024))).contains("fd00:3ff::/48"));
    assert!(failure(check(ntkd(&["check", "eth0"]), file(1025))).contains("more than 1024 entries: announce wider"));
}

#[test]
fn what_may_not_work_gets_a_warning() {
    isolated(|| {
        let mesh = line(1);
        let listing = |file: &str| printed(mesh.inside(0, || check(ntkd(&["check", "eth0"]), file)).unwrap());
        assert!(!listing("announce = '192.168.7.0/24'").contains('#'));
        assert!(listing("announce = '198.51.100.0/24 2001:db8::/32'").contains("refuse 198.51.100.0/24 and 1 more"));
        assert!(listing("gateway = true").contains("even while its line is dead"));
        assert!(!listing("gateway_check = '192.0.2.1'").contains('#'));
        assert!(listing("gateway_interfaces = 'wan*'").contains("does nothing"));

        let gateway = "gateway = true\ngateway_check = '192.0.2.1'";
        run(&mesh, 0, "ip route add unreachable default metric 9");
        assert!(listing(gateway).contains("# warning: gateway is on, but this host has no default route"));
        run(&mesh, 0, "ip route add default dev lo");
        assert!(!listing(gateway).contains('#'));
    });
}
