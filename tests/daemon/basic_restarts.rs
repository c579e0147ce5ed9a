//! Daemons stop, are killed, and start again on whatever state they find.

use std::fs;

use ntkd_tests::*;

#[test]
fn sigterm_tells_the_neighbours_and_leaves_nothing() {
    scenario(&[], || {
        let mut net = Net::new(LINE, Wired, "--internal-addresses");
        let bare = Vec::from_iter(net.hosts().into_iter().map(|host| net.kernel(host)));
        net.boot();
        for host in net.hosts() {
            assert_ne!(net.kernel(host), bare[host]);
            net.stop(host);
            assert_eq!(net.kernel(host), bare[host]);
            assert!(!net.socket(host).exists());
            if host == 0 {
                until("the neighbour has heard the goodbye", || net.logged(1, "is down: it stopped") == 1);
            }
        }
    });
}

#[test]
fn a_restart_keeps_the_address() {
    scenario(&[], || {
        let mut net = Net::booted(TRIANGLE, Wired, "");
        let before = net.ips();
        for host in net.hosts() {
            net.stop(host);
            net.boot();
            assert_eq!(net.ips(), before);
        }
    });
}

#[test]
fn a_whole_network_returns_on_its_stored_addresses() {
    scenario(&[], || {
        let mut net = Net::booted(DIAMOND, Radio, "");
        let before = net.ips();
        for host in net.hosts() {
            net.stop(host);
        }
        net.boot();
        assert_eq!(net.ips(), before);
    });
}

/// Host 0 is killed, and host 2 leaves meanwhile: so the route to it is a leftover that nobody wants.
fn restart_after_sigkill(keep_state: bool) {
    let mut net = Net::new(TRIANGLE, Wired, "");
    let bare = net.kernel(0);
    net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
    net.boot();
    net.await_stored(0);
    let (before, gone) = (net.ip(0, V4), net.ip(2, V4));
    net.kill(0);
    net.stop(2);
    let is_stale = |net: &Net| net.mesh.routes(0).unwrap().iter().any(|route| route.prefix.start() == gone);
    assert!(is_stale(&net));
    if !keep_state {
        fs::remove_dir_all(net.state_dir(0)).unwrap();
        // On another prefix no new address or route can pass for an old one.
        net.stop(1);
    }
    let flags = if keep_state { "mesh*" } else { "mesh* --ipv4-prefix 172.0.0.0/8" };
    net.start_with(0, flags);
    if !keep_state {
        net.start_with(1, flags);
    }
    until("the leftovers are gone", || {
        !is_stale(&net) && net.mesh.leftovers(0).unwrap().addresses == 2 && net.json(0, "status")["phase"] == "placed"
    });
    net.await_among(&[0, 1]);
    assert_eq!(net.ip(0, V4) == before, keep_state);
    net.stop(0);
    assert_eq!(net.kernel(0), bare);
}

#[test]
fn leftovers_of_sigkill_go_with_stored_state() {
    scenario(&[], || restart_after_sigkill(true));
}

#[test]
fn leftovers_of_sigkill_go_without_stored_state() {
    scenario(&[], || restart_after_sigkill(false));
}

#[test]
fn a_damaged_state_file_is_set_aside() {
    scenario(&[], || {
        let (mut net, damaged) = (Net::new(PAIR, Wired, ""), r#"{"version":1,"id":"00c0"#);
        fs::write(net.state_file(0), damaged).unwrap();
        net.boot();
        net.await_stored(0);
        assert_eq!(net.logged(0, "is damaged"), 1);
        assert_eq!(fs::read_to_string(net.state_dir(0).join("state.json.damaged")).unwrap(), damaged);
    });
}

#[test]
fn a_newer_state_file_is_refused_and_left_whole() {
    scenario(&[], || {
        let (net, newer) = (Net::new(PAIR, Wired, ""), r#"{"version":99,"all":"different"}"#);
        let bare = net.kernel(0);
        fs::write(net.state_file(0), newer).unwrap();
        complaint(net.attempt(0, net.command(0, "mesh0")), &["newer ntkd", "upgrade"]);
        assert_eq!(fs::read_to_string(net.state_file(0)).unwrap(), newer);
        assert_eq!(net.kernel(0), bare);
    });
}
