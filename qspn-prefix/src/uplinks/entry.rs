//! What is known of one uplink, and when it is checked.

use std::{mem, net::IpAddr, time::Duration};

use qspn_core::Time;

use super::monitor::{CheckAnswers, INTERVAL, SHORT_INTERVAL, STABLE, UplinkMonitor, UplinkVerdict};

/// The time between checks of a working uplink that nobody uses. It may well be metered.
const STANDBY_INTERVAL: Duration = Duration::from_secs(5);
/// The same for one that is known to be.
const BACKUP_INTERVAL: Duration = Duration::from_secs(60);
/// Sharing an uplink that leads back into the mesh makes a loop as soon as the neighbours follow. So extra checks go out
/// then, at gaps that double from the first of these to the second. With no targets they go on at the second.
const FIRST_LOOP_GAP: Duration = Duration::from_millis(50);
const LAST_LOOP_GAP: Duration = Duration::from_secs(2);

/// One next hop of one of the host's default routes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Uplink {
    pub interface: String,
    pub gateway: Option<IpAddr>,
    /// The place of its route in the kernel's order. The hops of a multipath route have the same.
    pub rank: usize,
    /// Its route is for some sources only, so the kernel may use it whatever its rank.
    pub is_source_specific: bool,
    pub has_carrier: bool,
    pub is_vpn: bool,
    /// The operator's list of the uplinks to share has it.
    pub is_listed: bool,
    /// The firewall lets none of the mesh's traffic through it.
    pub is_closed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UplinkPolicy {
    pub is_gateway: bool,
    /// Only uplinks that are listed may be shared.
    pub has_list: bool,
    pub has_targets: bool,
    pub has_mesh_address: bool,
    /// Another router offers a default route.
    pub has_mesh_gateway: bool,
    /// The lines are metered, and so a last resort for the host too.
    pub is_backup: bool,
}

impl UplinkPolicy {
    pub(super) fn is_spared(self) -> bool {
        self.is_backup && self.has_mesh_gateway
    }
}

/// What has come in for an uplink since its last check.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heard {
    pub answers: CheckAnswers,
    /// One of the checks themselves has come in from the mesh, on its way to the Internet.
    pub own_check: bool,
}

/// The checks to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CheckKinds {
    pub from_mesh_address: bool,
    pub from_uplink_address: bool,
}

/// It outlasts its route, so that a line that flaps keeps its record.
#[derive(Default)]
pub(super) struct Entry {
    pub uplink: Uplink,
    pub is_present: bool,
    pub is_beneath_vpn: bool,
    pub may_share: bool,
    pub is_shared: bool,
    /// It is a backup, and another gateway serves.
    is_spared: bool,
    /// Set if it is to be checked against targets.
    pub monitor: Option<UplinkMonitor>,
    /// When it was found to lead back into the mesh.
    pub looped_at: Option<Time>,
    /// When the round under way ends, unless the uplink is on standby.
    next_round: Option<Time>,
    /// `None` while no round is under way.
    answers: Option<CheckAnswers>,
    /// When to look for a loop, and the gap before that.
    next_loop_check: Option<(Time, Duration)>,
}

impl Entry {
    pub fn is_up(&self) -> bool {
        self.is_present && self.uplink.has_carrier
    }

    pub fn is_checked(&self, policy: UplinkPolicy) -> bool {
        if self.may_share { self.is_up() && policy.has_mesh_address } else { self.is_up() && self.monitor.is_some() }
    }

    pub fn verdict(&self) -> UplinkVerdict {
        if !self.is_up() || self.looped_at.is_some() {
            return UplinkVerdict::Dead;
        }
        self.monitor.as_ref().map_or(UplinkVerdict::Working, UplinkMonitor::verdict)
    }

    /// Starts or stops the checks, after a change to the uplink or the policy.
    pub fn follow(&mut self, now: Time, policy: UplinkPolicy, may_share: bool) {
        self.is_spared = policy.is_spared();
        // The two kinds of uplink are judged by different checks.
        let is_other_kind = mem::replace(&mut self.may_share, may_share) != may_share;
        if is_other_kind || !self.is_up() {
            self.looped_at = None;
        }
        if !policy.has_targets || (self.is_beneath_vpn && !may_share) {
            self.monitor = None;
        } else if self.monitor.is_none() || (is_other_kind && may_share) {
            self.monitor = Some(UplinkMonitor::new(self.is_shared));
        }
        if !self.is_up()
            && let Some(monitor) = &mut self.monitor
        {
            monitor.line_down();
        }
        if self.is_checked(policy) && self.monitor.is_some() {
            self.next_round.get_or_insert(now);
        } else {
            (self.next_round, self.answers) = (None, None);
        }
    }

    pub fn set_shared(&mut self, now: Time, policy: UplinkPolicy, is_shared: bool) {
        let is_new = !mem::replace(&mut self.is_shared, is_shared);
        if !is_shared || !self.is_checked(policy) {
            self.next_loop_check = None;
        } else if is_new || (self.monitor.is_none() && self.next_loop_check.is_none()) {
            self.next_loop_check = Some((now + FIRST_LOOP_GAP, FIRST_LOOP_GAP));
        }
    }

    fn round_deadline(&self, is_in_use: bool) -> Option<Time> {
        let is_sound = |monitor: &UplinkMonitor| self.verdict() == UplinkVerdict::Working && !monitor.is_in_doubt();
        let interval = match self.monitor.as_ref().filter(|_| self.answers.is_some()) {
            Some(monitor) if self.is_spared && is_sound(monitor) => BACKUP_INTERVAL,
            Some(monitor) if !is_in_use && is_sound(monitor) => STANDBY_INTERVAL,
            _ => INTERVAL,
        };
        Some(self.next_round? + (interval - INTERVAL))
    }

    pub fn deadline(&self, is_in_use: bool) -> Option<Time> {
        let (loop_check, retrial) = (self.next_loop_check.map(|(at, _)| at), self.looped_at.map(|at| at + STABLE));
        [self.round_deadline(is_in_use), loop_check, retrial].into_iter().flatten().min()
    }

    /// `has_alternative` is whether anything else serves those who would use this uplink.
    pub fn check(&mut self, now: Time, heard: Heard, is_in_use: bool, has_alternative: bool) -> CheckKinds {
        // Only sharing it again can show whether the cause is still there.
        self.looped_at.take_if(|at| *at + STABLE <= now);
        if heard.own_check && self.is_shared {
            self.looped_at = Some(now);
        }
        if let Some(answers) = &mut self.answers {
            answers.to_uplink_address |= heard.answers.to_uplink_address;
            answers.to_mesh_address |=
                if self.may_share { heard.answers.to_mesh_address } else { heard.answers.to_uplink_address };
        }
        let mut kinds = CheckKinds::default();
        if let Some((_, gap)) = self.next_loop_check.take_if(|(at, _)| *at <= now) {
            kinds.from_mesh_address = true;
            if self.monitor.is_none() || 2 * gap < INTERVAL {
                let gap = (2 * gap).min(if self.is_spared { BACKUP_INTERVAL } else { LAST_LOOP_GAP });
                self.next_loop_check = Some((now + gap, gap));
            }
        }
        if self.round_deadline(is_in_use).is_some_and(|at| at <= now)
            && let Some(monitor) = &mut self.monitor
        {
            let finished = self.answers.replace(CheckAnswers::default());
            if let Some(answers) = finished {
                monitor.finish_round(answers, has_alternative);
            }
            self.next_round = Some(now + if finished.is_some() { monitor.interval() } else { SHORT_INTERVAL });
            kinds.from_mesh_address = self.may_share;
            kinds.from_uplink_address = !self.may_share || monitor.checks_uplink_address();
        }
        kinds
    }

    /// Answers while the mesh has no gateway cannot have come through the mesh, so they clear the uplink.
    pub fn review_loop(&mut self, has_other_gateway: bool) {
        if let (Some(_), Some(monitor)) = (self.looped_at, &mut self.monitor) {
            if has_other_gateway {
                monitor.forget_answers();
            } else if monitor.is_proven() {
                self.looped_at = None;
            }
        }
    }

    /// The checks could not be sent, so nothing is known of the uplink.
    pub fn check_failed(&mut self, now: Time) {
        if self.monitor.is_some() {
            (self.monitor, self.answers) = (Some(UplinkMonitor::new(false)), None);
            self.next_round = Some(now + INTERVAL);
        }
    }
}
