//! One network in two places.

use ntkd_tests::*;

use crate::neighbourhood::*;

const LAN: &str = "announce = ['interface:lan0']";

/// Gives a host an interface with carrier and nothing behind it.
fn add_lan(net: &Net, host: usize, address: &str) {
    ip(net, host, &["link add lan0 up type veth peer name end0", "link set end0 up"]);
    net.run(host, &format!("ip address add {address} dev lan0"));
}

fn announces(net: &Net, host: usize) -> bool {
    net.list(host, "prefixes").iter().any(|it| it["prefix"] == "192.168.1.0/24" && it["state"] == "announced")
}

#[test]
fn the_later_lan_withdraws_and_both_are_told_the_others_name_unless_it_is_anycast() {
    scenario(&["ip"], || {
        let net = Net::seated(LINE, Wired, "");
        let configure = |host, more: &str| {
            net.configure(host, &format!("{LAN}\nnames = ['roof{host}']\n{more}"));
            printed(net.ntkd(host, "reload"));
        };
        // The earlier has the higher address, which would lose a tie.
        for host in [2, 0] {
            add_lan(&net, host, "192.168.1.1/24");
            configure(host, "");
            until("its name is known", || net.ntkd(1, &format!("resolve roof{host}")).status.success());
            std::thread::sleep(std::time::Duration::from_secs(3));
        }
        until("both are told", || {
            net.has_problem(0, "(roof2) had it first on another LAN") && net.has_problem(2, "(roof0), which came later")
        });
        assert_eq!([announces(&net, 0), announces(&net, 2)], [false, true]);
        [0, 2].into_iter().for_each(|host| configure(host, "anycast = ['192.168.1.0/24']"));
        until("both announce it", || {
            [0, 2].into_iter().all(|it| announces(&net, it) && net.json(it, "status")["well"] == true)
        });
    });
}

#[test]
fn two_routers_on_one_lan_stay_a_pair() {
    scenario(&["ip"], || {
        let mut net = Net::new(TRIANGLE, Wired, "");
        for host in [0, 1] {
            rename(
                &net,
                host,
                "mesh0",
                "lan0",
                &format!("192.168.1.{}/24", host + 1),
                &format!("fd42::{}/64", host + 1),
            );
            net.configure(host, LAN);
        }
        net.boot();
        // Host 2 comes later, so by the time that it has lost to both, they have tested each other.
        std::thread::sleep(std::time::Duration::from_secs(3));
        add_lan(&net, 2, "192.168.1.1/24");
        net.configure(2, LAN);
        printed(net.ntkd(2, "reload"));
        until("the third withdraws", || net.has_problem(2, "had it first"));
        assert_eq!([0, 1].map(|host| net.logged(host, "had it first")), [0, 0]);
        assert!(announces(&net, 0) && announces(&net, 1));
    });
}

#[test]
fn a_network_on_a_relays_uplink_is_carried_and_its_own_traffic_stays() {
    scenario(&["ip", "nft"], || {
        let mut net = neighbourhood();
        masquerade(&net, RIGHT);
        // The gateway's provider has the network of the client's LAN.
        ip(&net, RIGHT, &["address add 192.168.1.77/24 dev wan0"]);
        ip(&net, INTERNET, &["address add 192.168.1.2/24 dev line3"]);
        ip(&net, PRIVATE, &["route del default", "-6 route del default"]);
        net.configure(PRIVATE, LAN);
        [PRIVATE, GUEST, RIGHT].into_iter().for_each(|host| net.start(host));
        await_exit(&net, CLIENT, RIGHT);
        let both = "192.168.1.2".parse().unwrap();
        until("each gets to its own", || net.send(RIGHT, INTERNET, both).and(net.send(GUEST, CLIENT, both)).is_some());
        until("both are well", || [PRIVATE, RIGHT].into_iter().all(|host| net.json(host, "status")["well"] == true));
    });
}
