//! The actor that owns the host's [`Kernel`]. It takes batches of changes, netlink's notifications and lane probes. It
//! yields the list of interfaces to the ports' actor, and to the system each port's features and what to
//! announce and accept.
//!
//! It has a thread of its own: netlink calls wait for a lock that the whole host shares, sometimes for seconds, and
//! hellos must go on meanwhile.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    rc::Rc,
    sync::Arc,
    time::Instant,
};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, Recipient};
use actix_rt::{Arbiter, ArbiterHandle, task::JoinHandle};
use ntkd_problems::Problem;
use qspn_core::{
    PortId,
    kernel::{KernelChange, LaneLink, NextHop},
    parts::OrderedMap,
};
use qspn_hier::Prefix;
use qspn_identity::{
    System,
    driver::{Input, ReportLanes},
};
use tokio::{
    io::Interest,
    sync::{Notify, oneshot},
};
use tracing::error;

use super::{
    call::{Call, call},
    clock::Clock,
    mailbox::Mailbox,
    memory, readiness,
    timers::{Alarm, TimerExpired, TimerId, Timers},
};
use crate::{
    kernel::{Interface, Kernel, LanReport, ProbeInput, SharingReport},
    sharing::Sharing,
    task,
};

/// The host's interfaces. It is sent at the start, and whenever they change.
pub struct InterfacesChanged(pub Vec<Interface>);

impl Message for InterfacesChanged {
    type Result = ();
}

pub struct KernelActor {
    ports: Recipient<InterfacesChanged>,
    system: Mailbox<System>,
    /// Only in a mesh with internal addresses does the system have to know what each port can do for lanes.
    has_lanes: bool,
    /// `None` once closed, so that changes which arrive during the shutdown install nothing again.
    kernel: Option<Box<Kernel>>,
    timers: Rc<Timers>,
    timer: Option<TimerId>,
    /// The tasks that wait for the netlink and probe sockets.
    socket_tasks: Vec<JoinHandle<()>>,
    /// Notified after each batch of changes, so that the heap gets trimmed.
    batch_done: Arc<Notify>,
}

/// Whatever can fail is done before the actor starts, so that it is an error of the daemon's start.
fn start_thread() -> io::Result<(ArbiterHandle, Alarm)> {
    let (sender, mut alarm) = oneshot::channel();
    let thread = Arbiter::try_with_tokio_rt(|| {
        let runtime = task::runtime()?;
        let _ = sender.send(runtime.block_on(async { Alarm::open() })?);
        Ok(runtime)
    })?;
    Ok((thread.handle(), alarm.try_recv().map_err(io::Error::other)?))
}

impl KernelActor {
    pub(super) fn spawn(
        ports: Recipient<InterfacesChanged>,
        system: Mailbox<System>,
        has_lanes: bool,
        kernel: Box<Kernel>,
        sharing: Sharing,
        clock: Clock,
    ) -> io::Result<Addr<Self>> {
        let (thread, alarm) = start_thread()?;
        Ok(Self::start_in_arbiter(&thread, move |context| {
            let mut actor = Self {
                ports,
                system,
                has_lanes,
                kernel: Some(kernel),
                timers: Timers::start(clock, alarm),
                timer: None,
                socket_tasks: Vec::new(),
                batch_done: Arc::default(),
            };
            // Before all else, or the first sync would undo what an earlier daemon shared.
            actor.set_sharing(sharing, context);
            actor
        }))
    }

    pub(super) fn apply(
        &mut self,
        lane_links: Option<Vec<LaneLink>>,
        announced: OrderedMap<Prefix, Option<Arc<[NextHop]>>>,
        changes: Vec<KernelChange>,
        context: &mut Context<Self>,
    ) {
        self.with_kernel(context, |kernel| {
            if let Some(links) = lane_links {
                kernel.set_lane_links(&links);
            }
            for (prefix, next_hops) in announced {
                kernel.want_announced(prefix, next_hops.as_deref());
            }
            kernel.apply(changes);
        });
        self.batch_done.notify_one();
    }

    pub(super) fn confirm(&self, batches: u64) {
        self.system.send(Input::KernelTook(batches));
    }

    /// Says which interface a port is, if any.
    pub(super) fn assign(&mut self, port: PortId, index: Option<u32>, context: &mut Context<Self>) {
        self.with_kernel(context, |kernel| match index {
            Some(index) => kernel.attach(port, index),
            None => kernel.detach(port),
        });
    }

    pub(super) fn set_sharing(&mut self, sharing: Sharing, context: &mut Context<Self>) {
        self.with_kernel(context, |kernel| kernel.set_sharing(sharing));
    }

    pub fn sharing_report(&self) -> SharingReport {
        self.kernel.as_deref().map(Kernel::sharing_report).unwrap_or_default()
    }

    pub fn transit_packets(&self) -> i64 {
        self.kernel.as_deref().map_or(0, Kernel::transit_packets)
    }

    pub fn lans(&self) -> Vec<LanReport> {
        self.kernel.as_deref().map(Kernel::lans).unwrap_or_default()
    }

    pub fn problems(&self) -> Vec<Problem> {
        self.kernel.as_ref().map_or(Vec::new(), |kernel| kernel.problems(Instant::now()))
    }

    pub(super) fn close(&mut self, _: &mut Context<Self>) {
        for task in self.socket_tasks.drain(..) {
            task.abort();
        }
        if let Some(kernel) = self.kernel.take() {
            kernel.close();
        }
    }

    /// Runs `work` on the kernel unless that is closed. Then it passes on what is new for the system, and moves the timer.
    pub(super) fn with_kernel<R>(
        &mut self,
        context: &mut Context<Self>,
        work: impl FnOnce(&mut Kernel) -> R,
    ) -> Option<R> {
        let kernel = self.kernel.as_mut()?;
        let result = work(kernel);
        for (port, features) in kernel.take_features() {
            self.system.send(Input::Features(port, features));
        }
        if let Some(terms) = kernel.take_terms() {
            self.system.send(terms.into());
        }
        for input in kernel.take_prefix_inputs() {
            self.system.send(input.into());
        }
        for input in kernel.take_probe_inputs() {
            self.system.send(match input {
                ProbeInput::Forwarding(input) => input.into(),
                ProbeInput::Owners(input) => input.into(),
            });
        }
        let deadline = kernel.deadline();
        self.set_timer(deadline, context);
        Some(result)
    }

    fn set_timer(&mut self, deadline: Option<Instant>, context: &mut Context<Self>) {
        let deadline = deadline.map(|it| self.timers.clock.time_of(it));
        if self.timer.map(|timer| timer.deadline) != deadline {
            self.timer = self.timers.replace(self.timer, deadline, &|| context.address().recipient());
        }
    }

    fn publish_interfaces(&self) {
        let interfaces = self.kernel.iter().flat_map(|kernel| kernel.interfaces()).collect();
        self.ports.do_send(InterfacesChanged(interfaces));
    }

    fn start_probing(&mut self, context: &mut Context<Self>) {
        let (true, Some(kernel), actor) = (self.has_lanes, &mut self.kernel, context.address()) else { return };
        self.system.send(ReportLanes.into());
        let probes = match kernel.start_probing().map(|socket| readiness::register(socket, Interest::READABLE)) {
            None => return,
            Some(Ok(probes)) => probes,
            Some(Err(error)) => return error!("cannot watch for probes, so lanes may count as unreachable: {error}"),
        };
        let read = |actor: &mut Self, context: &mut _| actor.with_kernel(context, Kernel::on_probes);
        self.socket_tasks.push(task::spawn(async move {
            while let Ok(mut ready) = probes.readable().await {
                ready.clear_ready();
                while call(&actor, read).await == Some(Some(true)) {}
            }
        }));
    }

    fn read_notifications(&mut self, context: &mut Context<Self>) {
        if self.with_kernel(context, Kernel::on_readable) == Some(true) {
            self.publish_interfaces();
        }
    }
}

impl Actor for KernelActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.start_probing(context);
        self.publish_interfaces();
        task::spawn(memory::trim_heap_after(self.batch_done.clone()));
        let (Some(kernel), actor) = (&mut self.kernel, context.address()) else { return };
        self.socket_tasks.extend(watch_netlink(kernel.as_fd(), actor.clone(), Self::read_notifications));
        if let Some(socket) = kernel.start_forwarding_tests() {
            let read = |actor: &mut Self, context: &mut _| _ = actor.with_kernel(context, Kernel::on_firewall);
            self.socket_tasks.extend(watch_netlink(socket, actor, read));
        }
        self.with_kernel(context, |_| {});
    }
}

/// Has the actor `read` whenever the socket has notifications.
fn watch_netlink(
    socket: BorrowedFd,
    actor: Addr<KernelActor>,
    read: fn(&mut KernelActor, &mut Context<KernelActor>),
) -> Option<JoinHandle<()>> {
    // An overrun shows as an error on the socket.
    let interest = Interest::READABLE | Interest::ERROR;
    let complain = |error: &_| error!("cannot watch netlink, so changes to the host go unnoticed: {error}");
    let notifications = readiness::register(socket, interest).inspect_err(complain).ok()?;
    Some(task::spawn(async move {
        while let Ok(mut ready) = notifications.ready(interest).await {
            ready.clear_ready();
            call(&actor, read).await;
        }
    }))
}

impl Handler<TimerExpired> for KernelActor {
    type Result = ();

    fn handle(&mut self, TimerExpired(timer): TimerExpired, context: &mut Context<Self>) {
        // The timer may have been replaced while this message was queued.
        if self.timer.take_if(|it| *it == timer).is_some() {
            self.with_kernel(context, Kernel::wake);
        }
    }
}

impl Handler<Call<Self>> for KernelActor {
    type Result = ();

    fn handle(&mut self, call: Call<Self>, context: &mut Context<Self>) {
        call.0(self, context);
    }
}
