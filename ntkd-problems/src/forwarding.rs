//! What keeps other people's traffic from passing: a firewall, or one network in two places.

use crate::table::faults;

const KEEP: &str = "keep that in the firewall's settings, or if it drops them on purpose, set forwarding_test = false";

faults! {
    /// Each cause follows the families and the interfaces. `cure` is for the firewall that the host has.
    enum ForwardingFault;

    Transit { cure: String } = "not_forwarding", "so the mesh goes round it where it can", "{cure}; {KEEP}";
    Uplink { cure: String } = "uplink_not_forwarded", "so the mesh gets no Internet that way", "{cure}; {KEEP}";
    Replies { cure: String } = "uplink_replies_not_forwarded",
        "at least ICMP errors, so the mesh's connections stall or get no answers", "{cure}; {KEEP}";
    Lan { cure: String } = "lan_not_forwarded", "so that LAN is cut off from the mesh", "{cure}; {KEEP}";
}

faults! {
    /// Each cause follows the prefix. `other` is a router.
    enum PrefixFault;

    Yielded { other: String } = "lan_doubled_later",
        "is not announced, because {other} had it first on another LAN",
        "renumber this LAN, or if both are meant to have it, put it in `anycast` on both routers";
    Doubled { other: String } = "lan_doubled",
        "is also on a LAN of {other}, which came later and has withdrawn it", "ask its owner to renumber that LAN";
    InsideLan { other: String } = "lan_overlapped",
        "of {other} is a part of a LAN of this router's, and draws the traffic of the hosts there", "renumber one of the two";
    InTheWay { other: String } = "prefix_in_the_way",
        "of {other} cannot pass this router, which has that network or a route to it, and a neighbour has no other way to it",
        "renumber one of the two, or remove that route";
    StoppedByClash { other: String } = "prefix_stopped",
        "does not get past {other}, which has that network or a route to it", "renumber one of the two, or remove that route";
    Filtered { other: String } = "prefix_filtered",
        "does not reach the gateway, because `accept` lacks it on {other}", "ask its owner to add it, or renumber";
    Unreached { other: String } = "prefix_unreached",
        "does not reach the gateway {other}, so answers from the Internet are lost",
        "run `ntkd trace` to that gateway, and look on the way for a router of the first release or one at a limit";
}
