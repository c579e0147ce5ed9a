//! Which sysctls a mesh router needs, and how the host's other interfaces are spared their side effects.

use super::{
    accept_ra::{self, AcceptRa},
    sysctl::{self, Sysctls, key},
};
use crate::{interfaces::list::Interfaces, netlink::message::IpFamily};
use ntkd_problems::{HostFault, Problem};

const ALL_RP_FILTER: &str = "ipv4/conf/all/rp_filter";

/// The IPv4 settings of a port. The return path may differ from the forward one, and a radio forwards out of the
/// interface that a packet came in on. A loose `rp_filter` would not do, since it still drops packets on an interface
/// with no address.
const PORT_SYSCTLS: [(&str, i32); 4] =
    [("forwarding", 1), ("rp_filter", 0), ("send_redirects", 0), ("accept_redirects", 0)];

pub struct Tuning {
    sysctls: Sysctls,
    families: Vec<IpFamily>,
    pub accept_ra: AcceptRa,
    /// Former ports that were being renamed when their settings were to be put back.
    unreleased: Vec<u32>,
}

impl Tuning {
    pub fn new(sysctls: Sysctls, families: Vec<IpFamily>) -> Self {
        Self { sysctls, families, accept_ra: AcceptRa::default(), unreleased: Vec::new() }
    }

    pub fn families(&self) -> impl Iterator<Item = IpFamily> {
        self.families.iter().copied()
    }

    /// Makes the host a router.
    pub fn tune_host(&mut self, interfaces: &Interfaces) {
        let get = |key: &str| sysctl::get(key, interfaces);
        let mut values = Vec::new();
        for family in self.families.clone() {
            let name = family.name();
            let switch = if family == IpFamily::V4 { "ipv4/ip_forward" } else { accept_ra::FORWARDING };
            if get(switch) == Some(0) {
                if family == IpFamily::V6 {
                    self.accept_ra.prepare(&mut self.sysctls, interfaces);
                }
                // Writing the global switch overwrites these, so their values are journalled first.
                let each = interfaces.list().map(|interface| key(name, interface.index, "forwarding"));
                for key in each.chain([format!("{name}/conf/default/forwarding")]).filter(|key| get(key) == Some(1)) {
                    self.sysctls.remember(key, 1);
                }
                if family == IpFamily::V4 && get("ipv4/conf/all/accept_redirects") == Some(0) {
                    self.sysctls.remember("ipv4/conf/all/accept_redirects".into(), 0);
                }
            }
            values.extend([(switch.into(), 1), (format!("{name}/fib_multipath_hash_policy"), 1)]);
        }
        if self.families.contains(&IpFamily::V4) {
            let others = interfaces.list().filter(|interface| !interfaces.is_attached(interface.index));
            let others = others.map(|interface| key("ipv4", interface.index, "rp_filter"));
            let all = get(ALL_RP_FILTER).unwrap_or(0);
            // The kernel filters by the higher of `all` and the interface's own value. Before `all` goes to 0, the
            // other interfaces are raised to what it was.
            let weaker = others.chain(["ipv4/conf/default/rp_filter".into()]).filter(|key| get(key) < Some(all));
            values.extend(weaker.map(|key| (key, all)));
            values.extend([(ALL_RP_FILTER.into(), 0), ("ipv4/conf/all/send_redirects".into(), 0)]);
        }
        self.sysctls.set(&values, interfaces);
        for tunnel in interfaces.own_tunnels() {
            self.sysctls.write(&format!("ipv4/conf/{}/rp_filter", tunnel.name), 0);
        }
        self.tune_interfaces(interfaces);
    }

    /// Has IPv4 take an error's source address from the interface that its packet came in by.
    pub fn tune_icmp_errors(&mut self, is_wanted: bool, interfaces: &Interfaces) {
        const KEY: &str = "ipv4/icmp_errors_use_inbound_ifaddr";
        if let Some(value) = if is_wanted { Some(1) } else { self.sysctls.original(KEY) } {
            self.sysctls.set(&[(KEY.into(), value)], interfaces);
        }
    }

    /// A strict `rp_filter` would drop the answers on an uplink that the mesh's default route comes before.
    pub fn tune_yielding_uplink(&mut self, index: u32, may_yield: bool, interfaces: &Interfaces) {
        let key = key("ipv4", index, "rp_filter");
        match (may_yield, sysctl::get(&key, interfaces)) {
            (true, Some(1)) => self.sysctls.set(&[(key, 2)], interfaces),
            (false, Some(2)) if self.sysctls.original(&key) == Some(1) => self.sysctls.set(&[(key, 1)], interfaces),
            _ => {}
        }
    }

    pub fn tune_interface(&mut self, index: u32, interfaces: &Interfaces) {
        self.accept_ra.tune(index, &mut self.sysctls, interfaces);
    }

    fn tune_interfaces(&mut self, interfaces: &Interfaces) {
        for interface in interfaces.list() {
            self.tune_interface(interface.index, interfaces);
        }
    }

    /// The first setting that stops packets from being forwarded, and the value that it needs.
    pub fn first_wrong(&self, interfaces: &Interfaces) -> Option<(String, i32)> {
        let mut needed = Vec::new();
        if self.families.contains(&IpFamily::V4) {
            // The global switch only sets those of the interfaces.
            needed.extend(interfaces.attached().map(|index| (key("ipv4", index, "forwarding"), 1)));
            needed.push((ALL_RP_FILTER.into(), 0));
            needed.extend(interfaces.attached().map(|index| (key("ipv4", index, "rp_filter"), 0)));
        }
        if self.families.contains(&IpFamily::V6) {
            needed.push((accept_ra::FORWARDING.into(), 1));
        }
        let is_wrong =
            |(key, value): &(String, i32)| sysctl::get(key, interfaces).is_some_and(|it| it.min(1) != *value);
        needed.into_iter().find(is_wrong)
    }

    pub fn is_writable(&self) -> bool {
        !self.sysctls.read_only
    }

    /// A setting that is wrong and that we cannot change.
    pub fn obstacle(&self, interfaces: &Interfaces) -> Option<Problem> {
        if self.is_writable() {
            return None;
        }
        let (key, value) = self.first_wrong(interfaces)?;
        let path = sysctl::path_of(&key, interfaces)?;
        Some(Problem::Host(HostFault::SysctlReadOnly { path, value: value.to_string() }))
    }

    pub fn tune_port(&mut self, index: u32, interfaces: &Interfaces) {
        self.accept_ra.assign(index, true, &mut self.sysctls, interfaces);
        if self.families.contains(&IpFamily::V4) {
            self.sysctls.set(&PORT_SYSCTLS.map(|(setting, value)| (key("ipv4", index, setting), value)), interfaces);
        }
    }

    /// Gives an interface that is no longer a port or a LAN its settings back.
    pub fn release_port(&mut self, index: u32, interfaces: &Interfaces) {
        // One that has only lost its carrier will be back.
        if interfaces.device(index).is_some_and(|link| link.interface.running) {
            self.accept_ra.assign(index, false, &mut self.sysctls, interfaces);
        }
        if !self.sysctls.restore_interface(index, interfaces) {
            return self.unreleased.push(index);
        }
        let filter = key("ipv4", index, "rp_filter");
        if let Some(all) =
            self.sysctls.original(ALL_RP_FILTER).filter(|&all| sysctl::get(&filter, interfaces) < Some(all))
        {
            self.sysctls.set(&[(filter, all)], interfaces);
        }
    }

    /// A LAN forwards. It takes no router advertisements, or the host would take addresses and routes from its own, and
    /// keep those after a renumbering.
    pub fn tune_lan(&mut self, index: u32, interfaces: &Interfaces) {
        self.accept_ra.assign(index, true, &mut self.sysctls, interfaces);
        if self.families.contains(&IpFamily::V4) {
            self.sysctls.set(&[(key("ipv4", index, "forwarding"), 1)], interfaces);
        }
    }

    /// Tries again to release the former ports that were being renamed.
    pub fn release_renamed(&mut self, interfaces: &Interfaces) {
        for index in std::mem::take(&mut self.unreleased) {
            if interfaces.device(index).is_some() && !interfaces.is_attached(index) {
                self.release_port(index, interfaces);
            }
        }
    }

    /// Sets up one of our macvlans or tunnels. `ipv6` is whether its parent has IPv6 on.
    pub fn tune_lane(&mut self, device: &str, ipv6: bool) {
        // A value that was never written follows `default`. The writes below report any failure.
        let _ = std::fs::write(format!("/proc/sys/net/ipv4/conf/{device}/rp_filter"), "0");
        // A packet's internal source address may be this host's own in another g-node.
        for (setting, value) in PORT_SYSCTLS.into_iter().chain([("accept_local", 1)]) {
            self.sysctls.write(&format!("ipv4/conf/{device}/{setting}"), value);
        }
        let off = !ipv6 || !self.families.contains(&IpFamily::V6);
        // IPv6 forwards by the setting of `all`. The device's own would only make it announce itself as a router.
        for (setting, value) in [("accept_ra", 0), ("forwarding", 0), ("disable_ipv6", off.into())] {
            self.sysctls.write(&format!("ipv6/conf/{device}/{setting}"), value);
        }
    }

    pub fn restore(&mut self, interfaces: &Interfaces) {
        self.tune_interfaces(interfaces);
        self.sysctls.restore(interfaces);
    }
}
