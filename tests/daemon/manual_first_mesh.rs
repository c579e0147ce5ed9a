//! docs/guide/first-mesh.md, from bare routers to a laptop online.

use ntkd_tests::*;

use crate::{
    guide::{CHECK_RESULT, KEEP_RUNNING, OPEN_FIREWALL, START_GATE, START_ROOF, block},
    manual::{await_ping, rename, request_lease, run_script},
    reader::{add_settings, await_output, follow},
};

#[test]
fn two_routers_bring_a_laptop_online_by_flags_and_then_by_the_file() {
    scenario(&["ip", "nft", "dnsmasq", "udhcpc", "ping", "sh"], || {
        let (gate, roof, laptop, provider) = (0, 1, 2, 3);
        let mut net = Net::new(&[(gate, roof), (roof, laptop), (gate, provider)], Wired, "");
        net.mesh.set_up_uplink(gate, provider, [203, 0, 113, 1].into()).unwrap();
        // Answers now come back only by masquerading.
        net.run(provider, "ip route del default");
        for (host, old, new) in [(gate, "mesh0", "eth1"), (roof, "mesh0", "eth1"), (roof, "mesh1", "br-lan")] {
            run_script(&net, host, &format!("ip link set {old} down; ip link set {old} name {new}"));
            net.configure(host, "resolv_file = '/dev/null'\n");
        }
        follow(&mut net, gate, START_GATE);
        follow(&mut net, roof, START_ROOF);
        let _udhcpc = request_lease(&net, laptop, "-x hostname:laptop");
        await_ping(&net, laptop, "203.0.113.1");
        let client = format!("laptop {}", net.ip(laptop, V4));
        let parts = ["state well", "names roof.ntk.internal", "(gate), through a tunnel", &client];
        await_output(&net, roof, CHECK_RESULT, &parts);

        net.stop(roof);
        add_settings(&net, roof, &block("first-mesh", "Keep it running", "toml"));
        follow(&mut net, roof, KEEP_RUNNING);
        await_output(&net, roof, CHECK_RESULT, &parts);
        await_ping(&net, laptop, "203.0.113.1");
    });
}

#[test]
fn the_rules_open_a_relay_whose_firewall_drops_all() {
    scenario(&["ip", "nft", "ping", "sh"], || {
        let (near, relay, far) = (0, 1, 2);
        let mut net = Net::new(LINE, Wired, "");
        net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
        rename(&net, relay, "mesh0", "eth1");
        rename(&net, relay, "mesh1", "eth2");
        net.run(relay, "nft add table inet filter");
        for hook in ["input", "forward"] {
            let chain = format!("{hook} {{ type filter hook {hook} priority 0 ; policy drop ; }}");
            net.run(relay, &format!("nft add chain inet filter {chain}"));
        }
        follow(&mut net, relay, OPEN_FIREWALL);
        net.start_with(relay, "eth1 eth2");
        net.start_all();
        until("the far router has its addresses", || net.mesh.addresses(far).unwrap().len() == 2);
        for family in [V4, V6] {
            await_ping(&net, near, &net.ip(far, family).to_string());
            await_ping(&net, near, &net.ip(relay, family).to_string());
        }
        until("the relay is well", || net.json(relay, "status")["well"] == true);
    });
}
