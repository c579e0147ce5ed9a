//! The daemon as a whole: its place in the mesh, its settings, its files and its listeners.

use std::net::SocketAddr;

use qspn_hier::{Levels, Prefix};

crate::table::faults! {
    enum NodeFault;

    Resuming = "no_address_yet", "no address yet: checking that the stored one is still free", "wait a few seconds";
    Listening = "no_address_yet",
        "no address yet: waiting for a neighbour that has one", "wait a few seconds, then see `ntkd neighbours`";
    Joining { doing: &'static str } = "no_address_yet",
        "no address yet: {doing}",
        "if it lasts a minute, look for loss in `ntkd neighbours`, and at that neighbour's `ntkd status`";
    NoRoom = "no_room",
        "no address: no g-node within reach has room",
        "link this node to another router, or give all nodes larger `levels`; still trying";
    NoNeighbours = "no_neighbours",
        "no neighbours", "start ntkd next door with the same transport and port, and open the firewall for it";
    /// Each of them has a problem of its own, with the cure.
    AllNeighboursRefused = "no_neighbours", "no neighbours", "those that are heard have other settings or keys";
    Overloaded { seconds: u64 } = "overloaded",
        "overloaded: work waits up to {seconds} s",
        "if it lasts, see in `top` what takes the CPU, or give this router fewer neighbours";

    Ipv4TooSmall { levels: Levels, prefix: Prefix, change: String } = "ipv4_prefix_too_small",
        "levels {levels} do not fit {prefix}, so the mesh runs on IPv6 alone",
        "set {change} on all nodes, or ipv4_prefix = \"off\"";
    ReloadFailed { error: String } = "reload_failed", "{error}", "mend that, and run `ntkd reload`";
    RestartNeeded { keys: String } = "restart_needed", "a reload cannot change {keys}", "restart ntkd to apply {keys}";

    /// `stake` says what is lost while the file is unsaved.
    StateUnsaved { stake: &'static str, path: String, error: String } = "state_unsaved",
        "{stake}: {error}",
        "see that the daemon can read and write {path} and that its folder has room, or choose another --state-dir";
    StateNotOurs { stake: &'static str, error: String } = "state_not_ours",
        "{stake}: {error}", "mend that, or choose another --state-dir";
    StateRestless { stake: &'static str, path: String } = "state_changes_too_often",
        "{stake}: {path} changes so often that it is written only after a pause, or at a clean exit, to spare the \
         flash",
        "stop what keeps changing it, which the log shows";

    ControlClosed { path: String, error: String } = "control_socket_closed",
        "cannot listen on {path} ({error}), so `ntkd status` and the like get no answer",
        "mend that, or choose another --socket; still trying";
    MetricsClosed { address: SocketAddr, error: String, cure: String } = "metrics_port_closed",
        "cannot serve metrics on {address} ({error})", "{cure}; still trying";
    WebClosed { address: SocketAddr, error: String, cure: String } = "web_port_closed",
        "cannot serve the page on {address} ({error})", "{cure}; still trying";
    DnsClosed { address: SocketAddr, error: String, cure: &'static str } = "dns_port_closed",
        "cannot serve DNS on {address} ({error})", "{cure}; still trying";
    ListenerAddressMissing { service: &'static str, key: &'static str, address: SocketAddr, port: u16 }
        = "listener_address_missing",
        "cannot serve {service} on {address} until this host has that address",
        "wait for it, or set `{key}` to another, such as [::]:{port}, and reload";
}
