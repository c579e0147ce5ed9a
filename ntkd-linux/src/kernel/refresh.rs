//! Reads the kernel's whole state again, and puts right what differs from the wanted one.

use std::{io, mem};

use super::{
    state::{Kernel, Takeover},
    sync::SyncScope,
};
use crate::{
    clock,
    interfaces::list::LOOPBACK,
    netlink::{
        fib::{RouteChange, RouteKey},
        headers::InterfaceHeader,
        message::NetlinkRequest,
    },
    routes::static_routes::is_static,
};

impl Kernel {
    /// Removes what an earlier daemon left and this one does not want.
    pub(crate) fn sweep(&mut self) {
        self.takeover = Takeover::Swept;
        self.addresses.sweep();
        self.lans.sweep();
        self.lanes.tunnels.sweep();
        self.lanes.macvlans.sweep();
        self.repair();
    }

    pub(crate) fn repair(&mut self) {
        let reading = self.refresh();
        self.repairs.note_reading(clock::now(), reading.is_ok());
        match reading {
            Ok(unwanted) => {
                self.note_interference();
                self.tuning.tune_host(&self.interfaces);
                for index in self.interfaces.attached() {
                    self.tuning.tune_port(index, &self.interfaces);
                }
                self.raise_loopback();
                if self.takeover == Takeover::Swept {
                    self.remove_routes(unwanted);
                }
                self.review_lane_links();
                self.sync(SyncScope::ALL);
                self.clashes.review(&mut self.netlink, &self.addresses);
            }
            Err(error) => self.netlink.note_failure(&"read the kernel's state", &error),
        }
        self.repairs.schedule.ran(clock::now(), !self.netlink.take_failure());
    }

    /// Counts a repair against another program, unless a change of an interface explains the damage.
    fn note_interference(&mut self) {
        let switched_off = self.tuning.is_writable() && self.tuning.first_wrong(&self.interfaces).is_some();
        let (lost, explained) = (mem::take(&mut self.routes.lost_some), mem::take(&mut self.interfaces.disrupted));
        if (lost || switched_off) && !explained {
            self.repairs.note_interference(clock::now());
        }
    }

    /// Reads everything again, and returns the routes with our mark that are not wanted.
    pub(crate) fn refresh(&mut self) -> io::Result<Vec<RouteKey>> {
        self.lanes.macvlans.devices = self.interfaces.refresh(&mut self.netlink)?;
        self.lanes.macvlans.rules.refresh(&mut self.netlink)?;
        self.addresses.refresh(&mut self.netlink)?;
        self.mac_gateways.refresh(&mut self.netlink)?;
        self.prefixes.mark_stale();
        let mut unwanted = self.routes.refresh(&mut self.netlink)?;
        unwanted.retain(|&key| !is_static(key, self.prefixes.tables()));
        Ok(unwanted)
    }

    pub(crate) fn remove_routes(&mut self, routes: Vec<RouteKey>) {
        for keys in routes.chunks(64) {
            self.netlink.commit(&Vec::from_iter(keys.iter().map(|&key| RouteChange { key, spec: None })));
        }
    }

    pub(crate) fn raise_loopback(&mut self) {
        if self.interfaces.device(LOOPBACK).is_some_and(|device| !device.up) {
            let header = InterfaceHeader { index: LOOPBACK, ..InterfaceHeader::setting(libc::IFF_UP) };
            match self.netlink.attempt(NetlinkRequest::new(libc::RTM_SETLINK, 0, &header)) {
                Ok(()) => self.interfaces.note_loopback_up(),
                Err(error) => self.netlink.note_failure(&"bring up lo", &error),
            }
        }
    }
}
