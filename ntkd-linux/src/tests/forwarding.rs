//! Packets that really cross hosts.

use qspn_lab::mesh::Family::{self, V4, V6};

use super::*;

const PATIENCE: Duration = Duration::from_secs(5);

fn own(host: usize) -> [String; 2] {
    [format!("10.0.0.1{host}"), format!("fd6e:746b::1{host}")]
}

fn mac(host: usize) -> [u8; 6] {
    [2, 0, 0, 0, 0, host as u8 + 1]
}

/// Gives all of a host's interfaces its [`mac`] and the address fe80::1n.
fn label(mesh: &Mesh, host: usize) {
    for name in mesh.interfaces(host) {
        ip(&format!("link set {name} address {}", Endpoint::Mac(mac(host))));
        ip(&format!("addr add fe80::1{host}/64 dev {name} nodad"));
    }
}

fn take_address(host: usize) -> KernelChange {
    addresses(&own(host).each_ref().map(String::as_str), &[])
}

fn routes_to(lane: Option<Lane>, from: usize, to: usize, next: NextHop) -> Vec<KernelChange> {
    let ([v4, v6], [from_v4, from_v6]) = (own(to), own(from));
    vec![
        route_in(lane, &format!("{v4}/32"), &[next], Some(&from_v4)),
        route_in(lane, &format!("{v6}/128"), &[next], Some(&from_v6)),
    ]
}

fn hops(mesh: &Mesh, from: usize, to: usize, family: Family) -> Option<u8> {
    for host in 0..mesh.size() {
        mesh.await_addresses(host).unwrap();
    }
    mesh.probe(&[(from, to)], family, PATIENCE).unwrap()[0]
}

/// Routes along the line 0, 1, 2, with `next` making the next hop from a port and a host.
fn line(medium: Medium, ipv6: bool, next: impl Fn(u32, usize) -> NextHop) -> Mesh {
    let mesh = Mesh::new(3, &[(0, 1), (1, 2)], medium).unwrap();
    for host in 0..3 {
        mesh.inside(host, || {
            label(&mesh, host);
            set_sysctl("ipv6/conf/all/disable_ipv6", if ipv6 { "0" } else { "1" });
            let mut kernel = open(&mesh, host);
            kernel.apply(vec![take_address(host)]);
            let last = mesh.interfaces(host).len() as u32 - 1;
            for to in (0..3).filter(|&to| to != host) {
                kernel.apply(routes_to(
                    None,
                    host,
                    to,
                    if to < host { next(0, host - 1) } else { next(last, host + 1) },
                ));
            }
            assert_eq!(kernel.refused(), 0);
        })
        .unwrap();
    }
    mesh
}

#[test]
fn both_families_cross_link_local_and_hardware_next_hops() {
    isolated(|| {
        for medium in [Medium::Wired, Medium::Radio] {
            let by_ip = line(medium, true, |port, host| via(port, &format!("fe80::1{host}")));
            for mesh in [by_ip, line(medium, true, |port, host| via_mac(port, mac(host)))] {
                assert_eq!([hops(&mesh, 0, 2, V4), hops(&mesh, 2, 0, V6)], [Some(2); 2], "{medium:?}");
                assert_eq!(mesh.next_hop(1, own(2)[0].parse().unwrap()).unwrap(), Some(2));
            }
        }
    });
}

#[test]
fn ipv4_crosses_interfaces_with_no_address_and_no_ipv6() {
    isolated(|| {
        for medium in [Medium::Wired, Medium::Radio] {
            let mesh = line(medium, false, |port, host| via_mac(port, mac(host)));
            assert_eq!(mesh.inside(1, || ip("-o addr show mesh0")).unwrap(), "");
            assert_eq!([hops(&mesh, 0, 2, V4), hops(&mesh, 2, 0, V4)], [Some(2); 2], "{medium:?}");
        }
    });
}

#[test]
fn a_lane_forwards_by_its_own_table_first_and_stays_silent() {
    isolated(|| {
        for medium in [Medium::Wired, Medium::Radio] {
            let mesh = Mesh::new(4, &[(0, 1), (1, 2), (1, 3)], medium).unwrap();
            let towards = |host: usize| via_mac(if medium == Medium::Wired { host as u32 - 1 } else { 0 }, mac(host));
            // In the main identity's g-node, the hub itself has the addresses that 0 and 2 have in the lane's.
            let (hub, first, second) = (own(1), own(0), own(2));
            let hub = addresses(&[&hub[0], &hub[1]], &[&first[0], &first[1], &second[0], &second[1]]);
            let lane = KernelChange::Lane { lane: LANE, ports: vec![PortId(0)] };
            let into_lane = via_mac(0, LANE.mac());
            let changes = [
                [vec![take_address(0)], routes_to(None, 0, 2, into_lane), routes_to(None, 0, 3, into_lane)].concat(),
                [vec![hub, lane], routes_to(Some(LANE), 1, 2, towards(2)), routes_to(None, 1, 3, towards(3))].concat(),
                vec![take_address(2)],
                vec![take_address(3)],
            ];
            for (host, changes) in changes.into_iter().enumerate() {
                mesh.inside(host, || {
                    label(&mesh, host);
                    open(&mesh, host).apply(changes);
                })
                .unwrap();
            }
            for family in [V4, V6] {
                assert_eq!(
                    [hops(&mesh, 0, 2, family), hops(&mesh, 0, 3, family)],
                    [Some(2); 2],
                    "{medium:?} {family:?}"
                );
            }

            assert_eq!(mesh.inside(1, || ip("-o addr show ntk0-2")).unwrap(), "");
            mesh.inside(0, || {
                ip("addr add 192.0.2.1/32 dev mesh0");
                ip("route add 10.0.0.11 dev mesh0 src 192.0.2.1");
                std::net::UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b"who has", "10.0.0.11:9").unwrap();
                eventually(|| ip("neigh show 10.0.0.11").contains("lladdr 02:00:00:00:00:02"));
                let statistics = mesh.inside(1, || ip("-s link show ntk0-2")).unwrap();
                let sent: Vec<u32> = statistics.split("TX:").last().unwrap().split(' ').flat_map(str::parse).collect();
                // The kernel reports on the device's multicast groups as it comes up, in frames of 90 bytes. ARP has 42.
                assert!(sent[1] <= 2 && sent[0] == 90 * sent[1], "the lane has answered: {statistics}");
            })
            .unwrap();
        }
    });
}

#[test]
fn tunnel_peers_route_the_families_that_they_can() {
    isolated(|| {
        for (network, length, ipv6) in [("192.0.2.", 24, false), ("fd07::", 64, true)] {
            let mesh = Mesh::new(2, &[(0, 1)], Medium::Wired).unwrap();
            for (host, far) in [(0, 1), (1, 0)] {
                mesh.inside(host, || {
                    ip(&format!("addr add {network}1{host}/{length} dev mesh0"));
                    let mut kernel = open(&mesh, host);
                    let lines = warnings(|| {
                        kernel.apply(vec![take_address(host)]);
                        kernel.apply(routes_to(None, host, far, via(0, &format!("{network}1{far}"))));
                    });
                    assert_eq!((kernel.refused(), lines), (0, vec![]));
                })
                .unwrap();
            }
            assert_eq!([hops(&mesh, 0, 1, V4), hops(&mesh, 0, 1, V6)], [Some(1), ipv6.then_some(1)]);
        }
    });
}

#[test]
fn a_point_to_point_device_takes_both_families_without_a_gateway() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        // Some machines keep /dev/net/tun for root, even from a user namespace.
        let tun = Command::new("ip").args(["tuntap", "add", "tun0", "mode", "tun"]).output().unwrap().status.success();
        if !tun {
            return qspn_lab::mesh::skip("/dev/net/tun is closed to us");
        }
        ip("link set tun0 up");
        kernel.on_readable();
        kernel.attach(PortId(2), mesh.index(0, "tun0").unwrap());
        let next_hops = [via(2, "192.0.2.2"), via(0, "fe80::1")];
        kernel.apply(vec![route("10.1.0.0/16", &next_hops), route("fd6e:746b:100::/40", &next_hops)]);
        let found: Vec<_> = mesh.routes(0).unwrap().into_iter().map(|route| route.next_hops).collect();
        let (device, gateway) = (("tun0".to_owned(), None), ("mesh0".to_owned(), "fe80::1".parse().ok()));
        assert_eq!(found, [vec![gateway, device.clone()], vec![device]]);
    });
}
