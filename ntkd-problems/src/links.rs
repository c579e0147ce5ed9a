//! Interfaces, their configured peers, and neighbours. Each cause follows the name of one.

use qspn_core::link::Trouble::{
    self, DropsFullFrames, InterfaceDown, NeedsKey, NoKey, OneWay, OtherSettings, WrongKey,
};
use qspn_hier::Prefix;

use crate::table::faults;

const APART: &str = "give each neighbour a WireGuard interface of its own";
const SEE_TO_LINK: &str = "check the cable or the radio signal";

faults! {
    enum InterfaceFault;

    Missing = "interface_missing", "does not exist", "create it, or correct its name by `ip link`";
    Down = "interface_down", "is down or has no carrier", "set it up, and check its cable or radio";
    CannotOpen { error: String, cure: &'static str } = "interface_cannot_open", "cannot be opened ({error})", "{cure}";
    CannotSend { error: String, cure: &'static str } = "interface_cannot_send", "cannot send ({error})", "{cure}";
    /// The mesh could run on the bridge or bond instead.
    Bridged { port: String, kind: String, master: String } = "interface_has_master",
        "is a port of the {kind} {master}, which takes its packets",
        "run `ip link set {port} nomaster`, or put {master} in its place in `interfaces`";
    InVrf { port: String, master: String } = "interface_has_master",
        "is a port of the vrf {master}, which takes its packets", "run `ip link set {port} nomaster`";
    RadioForwards { radio: String } = "radio_forwards",
        "forwards by 802.11s, so distant routers look like neighbours",
        "run `iw dev {radio} set mesh_param mesh_fwding=0` on every router, and keep that in its settings";
    WireguardShared = "wireguard_shared",
        "has several neighbours, but WireGuard ignores a route's next hop", "{APART}";
    WireguardNoPeer = "wireguard_no_peer", "has no WireGuard peer", "add the neighbour with `wg set`";
    WireguardDrops { prefix: Prefix } = "wireguard_drops",
        "drops packets for {prefix}",
        "give its WireGuard peer AllowedIPs = 0.0.0.0/0, ::/0, and in wg-quick set Table = off";
    WireguardOtherPeer { prefix: Prefix } = "wireguard_other_peer",
        "sends packets for {prefix} to a WireGuard peer that is not the neighbour", "{APART}";
}

faults! {
    enum PeerFault;

    CannotSend { error: String, cure: &'static str } = "peer_unreachable", "cannot be sent to ({error})", "{cure}";
    NoArp = "peer_unreachable",
        "cannot be sent to (it does not answer ARP)",
        "see that it is running and has that address, add a route to it, or correct `peers`";
}

faults! {
    /// A link that is not used is described in the words of its [`Trouble`], as in `ntkd neighbours`.
    enum NeighbourFault;

    OneWay = "neighbour_one_way",
        "is not used: {OneWay}",
        "open the firewall at its end, and ICMPv6 at both; on a radio, check the power; on a tunnel, see that the two \
         have different addresses";
    DropsFullFrames = "neighbour_drops_full_frames",
        "is not used: {DropsFullFrames}", "raise the MTU to 1280 or more along the link, or mend its loss";
    KnownSettings { differences: String } = "neighbour_other_settings",
        "is not used: {differences}", "make them the same, and restart the one that changed";
    UnknownSettings = "neighbour_other_settings",
        "is not used: {OtherSettings}",
        "compare `ntkd check` on both, make them the same, and restart the one that changed";
    WrongKey = "neighbour_wrong_key", "is not used: {WrongKey}", "give both the same key file, and run `ntkd reload`";
    NoKey = "neighbour_no_key",
        "is not used: {NoKey}",
        "give it our key file, or let it in for now with key_optional = true, and run `ntkd reload`";
    NeedsKey = "neighbour_needs_key",
        "is not used: {NeedsKey}", "copy its key file here, set key_file, and run `ntkd reload`";
    InterfaceDown = "interface_down", "is not used: {InterfaceDown}", "bring the interface up";
    Unsteady { trouble: Trouble } = "neighbour_unsteady",
        "is not used: {trouble}", "it returns by itself; if this keeps happening, {SEE_TO_LINK}";

    DropsLargePackets { size: u16 } = "neighbour_drops_large_packets",
        "gets no packets above {size} bytes",
        "set the interface's MTU to {size} at both ends, or raise it on what lies between them";
    TooSmallForIpv6 { size: u16 } = "neighbour_drops_large_packets",
        "gets no packets above {size} bytes", "raise the MTU on what lies between the two, since IPv6 needs 1280 bytes";
    Suspect = "neighbour_suspect",
        "has stopped answering, and routes still use it", "{SEE_TO_LINK}, or add another link";
    Lossy { percent: f64 } = "neighbour_lossy",
        "loses {percent:.0}% of what is sent to it, and routes still use it", "{SEE_TO_LINK}, or add another link";
    NotForwarding = "neighbour_not_forwarding",
        "drops packets that it should forward, and some routes have no other way",
        "ask its owner to do what `ntkd status` says there, or add another link";
    NoPrefixes = "neighbour_without_prefixes",
        "does not route announced prefixes, so no LAN or gateway is reached from it or through it", "upgrade its ntkd";
}
