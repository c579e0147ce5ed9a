//! The daemon's side of gateways: it passes what the system knows of them to the kernel's actor, which chooses.

use actix::Addr;
use qspn_core::wire::overlay::ServiceNumber;
use qspn_identity::driver::ServiceData;

use super::{call::tell, kernel::KernelActor, service::Service};

pub(super) struct Gateways(pub Addr<KernelActor>);

impl Service for Gateways {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::GATEWAYS
    }

    fn handle(&self, output: ServiceData) {
        if let Some(view) = output.open() {
            tell(&self.0, |actor, context| _ = actor.with_kernel(context, |kernel| kernel.set_gateway_view(view)));
        }
    }
}
