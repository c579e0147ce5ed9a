//! Tunnels, and routes into neighbours' lanes. The daemon's tests have the probes between routers.

use std::net::{SocketAddrV6, UdpSocket};

use qspn_core::{kernel::LaneLink, wire::Features};

use super::*;
use crate::interfaces::devices::TUNNEL_UDP_PORT;

fn open_with_link(mesh: &Mesh, features: Features, is_own: bool) -> Kernel {
    mesh.await_addresses(0).unwrap();
    let mut kernel = open(mesh, 0);
    assert!(kernel.start_probing().is_some());
    kernel.set_lane_links(&[LaneLink::new(via(0, "fe80::1"), features, LANE, is_own)]);
    kernel
}

#[test]
fn a_tunnel_takes_packets_from_its_own_port_alone() {
    on_a_host(|mesh| {
        let _kernel = open_with_link(mesh, Features::LANE_PROBES | Features::LANE_TUNNEL, true);
        for host in [2, 1] {
            mesh.await_addresses(host).unwrap();
            let to =
                SocketAddrV6::new("ff02::1".parse().unwrap(), TUNNEL_UDP_PORT, 0, mesh.index(host, "mesh0").unwrap());
            let packet = [&b"\x08\0\0\0ntk\0"[..], &[0xff; 6], &[2, 0, 0, 0, 0, host as u8], &[0x88, 0xb6], &[0; 46]];
            mesh.inside(host, || UdpSocket::bind("[::]:0")?.send_to(&packet.concat(), to)).unwrap().unwrap();
        }
        let learnt = || Command::new("bridge").args(["fdb", "show", "dev", "ntkv-2"]).output().unwrap().stdout;
        let has_learnt = |mac| String::from_utf8(learnt()).unwrap().contains(mac);
        eventually(|| has_learnt("02:00:00:00:00:01"));
        assert!(!has_learnt("02:00:00:00:00:02"));
    });
}

#[test]
fn a_tunnel_is_repaired_adopted_and_swept() {
    on_a_host(|mesh| {
        let asking = Features::LANE_PROBES | Features::LANE_TUNNEL;
        let lane = || KernelChange::Lane { lane: LANE, ports: vec![PortId(0)] };
        let mut killed = open_with_link(mesh, asking, true);
        killed.apply(vec![lane(), KernelChange::Sweep]);
        for (command, mtu) in
            [("link del ntkv-2", 1430), ("link set ntkv-2 down", 1430), ("link set mesh0 mtu 1400", 1330)]
        {
            ip(command);
            settle(&mut killed);
            assert!(ip("link show ntkv-2 up").contains(&format!("mtu {mtu}")), "{command}");
            let left = mesh.leftovers(0).unwrap();
            assert_eq!((left.interfaces, left.rules, killed.refused()), (3, 4, 0), "{command}");
        }
        drop(killed);

        let device = mesh.index(0, "ntkv-2").unwrap();
        let mut killed = open_with_link(mesh, asking, true);
        killed.apply(vec![lane(), KernelChange::Sweep]);
        assert_eq!(mesh.index(0, "ntkv-2").unwrap(), device);
        drop(killed);
        open(mesh, 0).apply(vec![KernelChange::Sweep]);
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers::default());
    });
}

#[test]
fn routes_into_a_narrow_lane_have_a_small_mtu_and_read_back_as_they_were_set() {
    on_a_host(|mesh| {
        let mut kernel = open_with_link(mesh, Features::LANE_PROBES | Features::NARROW_LANES, false);
        let hops = [via_mac(0, LANE.mac()), via(1, "fe80::2")];
        kernel.apply(full_state());
        kernel.apply(vec![route("10.255.0.0/24", &hops), route("fd6e:746b:ff00::/48", &hops)]);
        assert!(ip("route show 10.255.0.0/24").contains("mtu 1200"));
        assert!(ip("-6 route show fd6e:746b:ff00::/48").contains("mtu lock 1280"));
        kernel.refresh().unwrap();
        assert!(!kernel.routes.lost_some);
    });
}

#[test]
fn an_old_neighbour_is_named_only_where_it_would_need_a_tunnel() {
    on_a_host(|mesh| {
        let mut kernel = open_with_link(mesh, Features::NONE, false);
        assert_eq!((problems(&kernel), kernel.lanes.probing.prober().deadline()), (vec![], None));
        if !Command::new("ip").args(["tuntap", "add", "tun0", "mode", "tun"]).output().unwrap().status.success() {
            return qspn_lab::mesh::skip("/dev/net/tun is closed to us");
        }
        ip("link set tun0 up");
        kernel.on_readable();
        kernel.attach(PortId(0), mesh.index(0, "tun0").unwrap());
        assert!(has_problem(&kernel, "to fe80::1 on tun0: it needs a tunnel, which the neighbour lacks"));
    });
}
