//! The actor that owns the host's kernel.

use std::{os::fd::AsFd, sync::Arc, time::Instant};

use actix::{Actor, AsyncContext, Context, Handler, SpawnHandle};
use qspn_core::{PortId, kernel::KernelChange};
use tokio::io::Interest;
use tracing::error;

use super::post::{Call, Hub, call, tell};
use crate::kernel::Kernel;

pub struct KernelActor {
    hub: Arc<Hub>,
    /// `None` once closed: what the machines still send during shutdown must not come back.
    kernel: Option<Kernel>,
    timer: Option<(Instant, SpawnHandle)>,
    listening: Option<actix_rt::task::JoinHandle<()>>,
}

impl KernelActor {
    pub(super) fn new(hub: &Arc<Hub>, kernel: Kernel) -> Self {
        Self { hub: hub.clone(), kernel: Some(kernel), timer: None, listening: None }
    }

    pub(super) fn apply(&mut self, changes: Vec<KernelChange>, context: &mut Context<Self>) {
        self.with(context, |kernel| kernel.apply(changes));
    }

    /// Says which interface a port is, if any.
    pub(super) fn assign(&mut self, port: PortId, index: Option<u32>, context: &mut Context<Self>) {
        self.with(context, |kernel| match index {
            Some(index) => kernel.attach(port, index),
            None => kernel.detach(port),
        });
    }

    pub fn refused(&self) -> usize {
        self.kernel.as_ref().map_or(0, Kernel::refused)
    }

    pub(super) fn close(&mut self, _: &mut Context<Self>) {
        self.listening.take().inspect(|task| task.abort());
        if let Some(kernel) = self.kernel.take() {
            kernel.close();
        }
    }

    fn with<R>(&mut self, context: &mut Context<Self>, work: impl FnOnce(&mut Kernel) -> R) -> Option<R> {
        let kernel = self.kernel.as_mut()?;
        let result = work(kernel);
        let deadline = kernel.deadline();
        if self.timer.map(|(at, _)| at) != deadline {
            self.timer.take().map(|(_, old)| context.cancel_future(old));
            let ring = |actor: &mut Self, context: &mut Context<Self>| {
                actor.timer = None;
                actor.with(context, Kernel::on_deadline);
            };
            self.timer = deadline.map(|at| (at, context.run_later(at.saturating_duration_since(Instant::now()), ring)));
        }
        Some(result)
    }

    fn publish_interfaces(&self) {
        let interfaces = self.kernel.iter().flat_map(Kernel::interfaces).cloned().collect();
        tell(&self.hub.ports, |ports, context| ports.set_interfaces(interfaces, context));
    }

    fn read_notifications(&mut self, context: &mut Context<Self>) {
        if self.with(context, Kernel::on_readable) == Some(true) {
            self.publish_interfaces();
        }
    }
}

impl Actor for KernelActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.publish_interfaces();
        let (Some(kernel), actor) = (&self.kernel, context.address()) else { return };
        // An overrun shows as an error on the socket.
        let interest = Interest::READABLE | Interest::ERROR;
        let notifications = match super::reader::watch(kernel.as_fd(), interest) {
            Ok(notifications) => notifications,
            Err(error) => return error!("cannot watch netlink, so changes to interfaces go unnoticed: {error}"),
        };
        self.listening = Some(actix_rt::spawn(async move {
            while let Ok(mut ready) = notifications.ready(interest).await {
                ready.clear_ready();
                call(&actor, Self::read_notifications).await;
            }
        }));
    }
}

impl Handler<Call<Self>> for KernelActor {
    type Result = ();

    fn handle(&mut self, call: Call<Self>, context: &mut Context<Self>) {
        call.0(self, context);
    }
}
