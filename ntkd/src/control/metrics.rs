//! The daemon's figures in Prometheus's text format.

use std::fmt::{Display, Write};

use crate::view::{ClaimStanding, DnsReplies, InternetView, InternetWay, NeighbourView, Status, UplinkUse};

const GAUGE: &str = "gauge";
const COUNTER: &str = "counter";

struct MetricsPage(String);

impl MetricsPage {
    fn head(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP ntkd_{name} {help}\n# TYPE ntkd_{name} {kind}");
    }

    /// Metrics with no labels, each with its name, kind, value and help.
    fn singles(&mut self, singles: &[(&str, &str, &dyn Display, &str)]) {
        for &(name, kind, value, help) in singles {
            self.head(name, kind, help);
            self.sample(name, &[], value);
        }
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: &dyn Display) {
        let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels = Vec::from_iter(labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escaped(text))));
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.0, "ntkd_{name}{labels} {value}");
    }
}

pub(super) fn render(status: &Status, neighbours: &[NeighbourView]) -> String {
    let (mut page, count) = (MetricsPage(String::new()), &status.counters);
    page.head("info", GAUGE, "The node's version, id and hierarchical address.");
    let address = status.address.as_deref().unwrap_or_default();
    page.sample("info", &[("version", &status.version), ("id", &status.id), ("address", address)], &1);
    page.singles(&[
        ("well", GAUGE, &u8::from(status.well), "1 if ntkd status reports no problem."),
        ("addressed", GAUGE, &u8::from(!address.is_empty()), "1 if the node has an address."),
        ("uptime_seconds", GAUGE, &status.uptime_s, "Time since the daemon started."),
        ("network_nodes", GAUGE, &status.network_nodes, "About how many nodes the network has."),
        ("neighbours", GAUGE, &status.neighbours, "Links in use."),
        ("routes", GAUGE, &status.routes, "G-nodes in the maps."),
        ("identities", GAUGE, &status.identities, "Identities of this system."),
        ("address_changes_total", COUNTER, &count.address_changes, "Addresses taken, the first one included."),
        ("neighbour_losses_total", COUNTER, &count.neighbour_losses, "Links that went out of use."),
        ("route_changes_total", COUNTER, &count.route_changes, "Kernel routes set or removed."),
        ("sent_frames_total", COUNTER, &count.frames_sent, "Frames sent."),
        ("sent_bytes_total", COUNTER, &count.bytes_sent, "Bytes sent, without the transport's headers."),
        ("send_errors_total", COUNTER, &count.send_errors, "Frames that could not be sent."),
        ("received_frames_total", COUNTER, &count.frames_received, "Frames received and passed on."),
        ("malformed_total", COUNTER, &count.malformed, "Frames and messages that could not be used."),
        ("unauthenticated_frames_total", COUNTER, &count.unauthenticated, "Frames that we share no key for."),
        ("replayed_frames_total", COUNTER, &count.replayed, "Sealed frames that came a second time."),
        ("unproved_total", COUNTER, &count.unproved, "Signed paths and notices that were forged or outdated."),
        ("dropped_frames_total", COUNTER, &count.dropped, "Frames dropped for want of room in a queue."),
        ("resyncs_total", COUNTER, &count.resyncs, "Times that a neighbour's lost frames were given up."),
        ("lag_seconds", GAUGE, &(status.lag_ms as f64 / 1000.0), "How long work has lately had to wait."),
        ("refused_total", COUNTER, &count.refused, "Things turned away because of a limit."),
        ("bad_reports_total", COUNTER, &count.bad_reports, "Other routers' reports that were malformed or oversized."),
        ("throttled_questions_total", COUNTER, &count.throttled_questions, "Questions for reports that came too fast."),
        ("dropped_log_lines_total", COUNTER, &count.log_lines_dropped, "Log lines that were not read in time."),
    ]);
    page.head("problems", GAUGE, "How many problems with a code ntkd status reports. Other codes are left out.");
    let mut codes = Vec::from_iter(status.problem_details.iter().map(|problem| problem.code.as_str()));
    tiny_sort::stable::sort(&mut codes);
    for same in codes.chunk_by(PartialEq::eq) {
        page.sample("problems", &[("code", same[0])], &same.len());
    }
    page.head("interface_up", GAUGE, "1 if a configured interface works.");
    for interface in &status.interfaces {
        page.sample("interface_up", &[("interface", &interface.name)], &u8::from(interface.trouble.is_none()));
    }
    links(&mut page, neighbours);
    sharing(&mut page, status);
    bridges(&mut page, status);
    names(&mut page, status);
    page.0
}

fn names(page: &mut MetricsPage, status: &Status) {
    let Some(names) = &status.names else { return };
    page.head("names", GAUGE, "Names that this router claims.");
    for state in [ClaimStanding::Held, ClaimStanding::Pending, ClaimStanding::Lost] {
        page.sample("names", &[("state", state.word())], &names.claims.iter().filter(|it| it.state == state).count());
    }
    let lacking = status.neighbours_without_names.len();
    page.singles(&[
        ("name_records", GAUGE, &names.records, "Records of names that this router keeps for the mesh."),
        ("name_lookups_total", COUNTER, &names.lookups, "Lookups that this router was asked for."),
        ("name_refused_total", COUNTER, &names.refused, "Lookups, records and packets turned away by a limit."),
        ("name_forged_records_total", COUNTER, &names.forged, "Records whose signatures did not hold."),
        ("neighbours_without_names", GAUGE, &lacking, "Neighbours that take no part in names."),
    ]);
    page.head("dns_replies_total", COUNTER, "Replies of the DNS responder.");
    let DnsReplies { noerror, nxdomain, servfail, refused, other } = names.dns_replies;
    let codes = ["noerror", "nxdomain", "servfail", "refused", "other"];
    for (code, count) in codes.into_iter().zip([noerror, nxdomain, servfail, refused, other]) {
        page.sample("dns_replies_total", &[("code", code)], &count);
    }
}

fn bridges(page: &mut MetricsPage, status: &Status) {
    page.head("bridges", GAUGE, "Split g-nodes that this router helps to hold together.");
    page.sample("bridges", &[], &status.bridges.len());
    page.head("bridge_remaining_seconds", GAUGE, "Time until one part of a split g-node is renumbered.");
    for bridge in &status.bridges {
        page.sample("bridge_remaining_seconds", &[("gnode", &bridge.gnode)], &bridge.ends_in_s);
    }
    page.head("neighbours_blocking_bridges", GAUGE, "Neighbours that were in a bridge's way within the last day.");
    page.sample("neighbours_blocking_bridges", &[], &status.neighbours_blocking_bridges.len());
}

fn sharing(page: &mut MetricsPage, status: &Status) {
    let counts = status.prefix_counts;
    page.head("prefixes", GAUGE, "Prefixes that this router announces, takes or refuses.");
    for (state, count) in [("announced", counts.announced), ("taken", counts.taken), ("refused", counts.refused)] {
        page.sample("prefixes", &[("state", state)], &count);
    }
    page.head("prefixes_over_limit", GAUGE, "Prefixes that are refused because of a limit.");
    page.sample("prefixes_over_limit", &[], &counts.over_limit);
    page.head("neighbours_without_prefixes", GAUGE, "Neighbours that no announced prefix can cross.");
    page.sample("neighbours_without_prefixes", &[], &status.neighbours_without_prefixes.len());
    let mut by_family = |name, help, value: fn(&InternetView) -> bool| {
        page.head(name, GAUGE, help);
        for internet in &status.internet {
            page.sample(name, &[("family", &internet.family)], &u8::from(value(internet)));
        }
    };
    by_family("internet_route", "1 if an uplink or a gateway leads to the Internet.", |it| it.way != InternetWay::None);
    by_family("internet_by_mesh", "1 if the host's own traffic takes a gateway.", |it| it.way == InternetWay::Mesh);
    by_family("uplink_shared", "1 if this router is a gateway just now.", |it| it.uplink == UplinkUse::Shared);
}

fn links(page: &mut MetricsPage, neighbours: &[NeighbourView]) {
    let mut family = |name, help, value: fn(&NeighbourView) -> Option<f64>| {
        page.head(name, GAUGE, help);
        for link in neighbours {
            if let Some(value) = value(link) {
                page.sample(name, &[("interface", &link.interface), ("neighbour", &link.endpoint)], &value);
            }
        }
    };
    family("link_up", "1 if the link is in use.", |link| Some(link.up.into()));
    family("link_cost", "What the link adds to a path.", |link| Some(link.cost.into()));
    family("link_round_trip_seconds", "The link's round-trip time.", |link| Some(link.rtt_ms / 1000.0));
    family("link_loss_ratio", "The share of the neighbour's frames that are lost.", |link| Some(link.loss));
    family("link_outbound_loss_ratio", "The share of our unicast that is lost.", |link| Some(link.loss_out));
    family("link_watched", "1 if the link is judged by unicast beats.", |link| Some(link.watched.into()));
    family("link_suspect", "1 if the neighbour's beats are overdue.", |link| Some(link.suspect.into()));
    family("link_largest_packet_bytes", "The size that passes, on a link that drops packets of the MTU.", |link| {
        link.largest_packet.map(f64::from)
    });
    family("link_bandwidth_bytes_per_second", "The speed that the link's cost reflects.", |link| {
        link.bandwidth.map(|bits| bits as f64 / 8.0)
    });
    family("link_beat_interval_seconds", "The time between beats.", |link| {
        link.beat_interval_ms.map(|millis| millis as f64 / 1000.0)
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text() {
        let neighbour = NeighbourView {
            interface: "a\"b\\c\n".into(),
            endpoint: "fe80::1".into(),
            up: true,
            ..NeighbourView::default()
        };
        let mut page = MetricsPage(String::new());
        links(&mut page, &[neighbour]);
        let series = Vec::from_iter(page.0.lines().filter(|line| line.starts_with("ntkd_link_up")));
        assert_eq!(series, [r#"ntkd_link_up{interface="a\"b\\c\n",neighbour="fe80::1"} 1"#]);
    }
}
