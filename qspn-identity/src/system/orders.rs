//! An operator's order to migrate, from when it is given until it is answered.

use qspn_core::{Time, parts::Timer};
use qspn_hier::{Address, Level, Plan};

use super::{context::SystemContext, identities::Identities};
use crate::{
    messages::IdentityEvent,
    notice::{Origin, Refusal},
    output::Output,
    timing::ORDER_TIMEOUT,
};

/// The timer is set while the operator waits.
#[derive(Default)]
pub(super) struct MigrationOrder(Timer);

impl MigrationOrder {
    pub fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }

    pub fn give(&mut self, cx: &mut SystemContext, plan: &Plan, identities: &Identities, level: Level) {
        let highest = plan.depth().checked_sub(2);
        let refusal = match identities.main().filter(|main| main.ready) {
            _ if highest.is_none_or(|highest| level > highest) => Refusal::Level(highest),
            _ if self.0.is_set() => Refusal::Busy,
            None => Refusal::NoAddress,
            Some(main) => {
                self.0.set(cx.now + ORDER_TIMEOUT);
                return cx.tell_identity(main.id(), IdentityEvent::Migrate(level));
            }
        };
        cx.out.push(Output::Migrated(Err(refusal)));
    }

    /// The operator waits no longer. Once the new identity has started, the move takes place however slow its bootstrap.
    pub fn wake(&mut self, cx: &mut SystemContext, identities: &Identities) {
        if self.0.fire(cx.now) {
            let is_migrant = |id| identities.get(id).is_some_and(|own| own.origin() == Origin::Migrated);
            let successor = identities.main().filter(|main| !main.ready && is_migrant(main.id()));
            cx.out.push(Output::Migrated(successor.map(|main| main.address).ok_or(Refusal::NoAnswer)));
        }
    }

    /// Tells the operator how the order has ended, if one is waiting.
    pub fn answer(&mut self, cx: &mut SystemContext, outcome: Result<Address, Refusal>) {
        if std::mem::take(&mut self.0).is_set() {
            cx.out.push(Output::Migrated(outcome));
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::{settings::Settings, system::identities::NewIdentity};

    #[test]
    fn an_order_whose_new_identity_is_still_in_bootstrap_has_not_failed() {
        let (plan, mut out) = (Plan::default(), Vec::new());
        let cx = &mut SystemContext { now: Time::ZERO, out: &mut out };
        let mut identities = Identities::new(Settings::new(plan), [0; 32]);
        let address = Address::from_fn(plan.depth(), |_| 1.into());
        let new = NewIdentity { address, eldership: 1, origin: Origin::Migrated, entry: Some(0) };
        assert!(identities.start(cx, &mut Rng::with_seed(1), new, None).is_ok());
        MigrationOrder(Timer::at(cx.now)).wake(cx, &identities);
        assert!(out.iter().any(|output| matches!(output, Output::Migrated(Ok(at)) if *at == address)));
    }
}
