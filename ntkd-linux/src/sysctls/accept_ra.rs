//! Keeps the host accepting IPv6 router advertisements.
//!
//! With `accept_ra` at its usual 1, Linux ignores them once forwarding is on, and the uplink gets no IPv6. So if ntkd
//! is what turns forwarding on, it changes 1 to 2. Mesh interfaces are left out, so that no neighbour becomes the
//! default route.

use super::sysctl::{self, Sysctls, key};
use crate::interfaces::list::Interfaces;

pub const FORWARDING: &str = "ipv6/conf/all/forwarding";
const DEFAULT: &str = "ipv6/conf/default/accept_ra";

#[derive(Default)]
pub struct AcceptRa {
    /// Interfaces that have had routes from advertisements. They go on listening even if they are mesh interfaces.
    uplinks: Vec<u32>,
    /// The mesh interfaces that must not accept advertisements, including those that have lost their carrier.
    excluded: Vec<u32>,
}

fn accept_ra(index: u32) -> String {
    key("ipv6", index, "accept_ra")
}

impl AcceptRa {
    pub fn note_uplinks(&mut self, advertised: Vec<u32>, interfaces: &Interfaces) {
        self.uplinks.retain(|index| interfaces.device(*index).is_some() && !advertised.contains(index));
        self.uplinks.extend(advertised);
    }

    /// To be called just before forwarding is turned on, which drops advertised routes where the setting is not 2.
    pub fn prepare(&mut self, sysctls: &mut Sysctls, interfaces: &Interfaces) {
        let get = |key: &str| sysctl::get(key, interfaces);
        let mut values = Vec::new();
        for index in interfaces.list().map(|interface| interface.index).filter(|index| !self.excluded.contains(index)) {
            let listens = get(&key("ipv6", index, "forwarding")) == Some(0);
            match get(&accept_ra(index)) {
                Some(1) if listens => values.push((accept_ra(index), 2)),
                // The value stays. It is journalled so that `tune` does not mistake this interface for a new one.
                Some(value @ (1 | 2)) => sysctls.remember(accept_ra(index), value),
                _ => {}
            }
        }
        if get(DEFAULT) == Some(1) && get("ipv6/conf/default/forwarding") == Some(0) {
            values.push((DEFAULT.into(), 2));
        }
        sysctls.set(&values, interfaces);
    }

    /// Corrects `accept_ra` on an interface that has just appeared, or that a network manager may have configured.
    pub fn tune(&mut self, index: u32, sysctls: &mut Sysctls, interfaces: &Interfaces) {
        if sysctls.original(FORWARDING) != Some(0) || sysctls.original(&key("ipv6", index, "forwarding")).is_some() {
            return;
        }
        let key = accept_ra(index);
        let Some(present @ (1 | 2)) = sysctl::get(&key, interfaces) else { return };
        if present == 2 && sysctls.original(DEFAULT) == Some(1) {
            // It has inherited the 2 that we wrote to `default`, so it gets 1 on exit, unless the journal has its
            // value.
            sysctls.remember(key.clone(), 1);
        }
        let wanted = if self.excluded.contains(&index) { sysctls.original(&key).unwrap_or(present) } else { 2 };
        sysctls.set(&[(key, wanted)], interfaces);
    }

    /// Says whether an interface is the mesh's.
    pub fn assign(&mut self, index: u32, is_mesh: bool, sysctls: &mut Sysctls, interfaces: &Interfaces) {
        self.excluded.retain(|&other| other != index && interfaces.device(other).is_some());
        if is_mesh && !self.uplinks.contains(&index) {
            self.excluded.push(index);
        }
        self.tune(index, sysctls, interfaces);
    }
}
