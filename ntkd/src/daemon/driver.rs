//! An actor that owns one protocol machine, and gives it the time and its timers.

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, Message, SpawnHandle};
use qspn_core::{Time, link::Link, map::Map, radar::Radar};
use qspn_identity::{Effect, Identity, Machine, System};

use super::post::{Call, Post};

pub type RadarActor = Driver<Radar>;
pub type SystemActor = Driver<System>;
pub type LinkActor = Driver<Link>;
pub type IdentityActor = Driver<Identity>;
pub type MapActor = Driver<Map>;

pub struct Driver<M> {
    pub machine: M,
    pub post: Post,
    timer: Option<(Time, SpawnHandle)>,
}

pub struct Input<I>(pub I);

impl<I> Message for Input<I> {
    type Result = ();
}

/// Comes through the mailbox, so that all that was sent before is handled first.
pub struct Stop;

impl Message for Stop {
    type Result = ();
}

impl<M: Machine + Unpin + 'static> Driver<M> {
    pub(super) fn new(machine: M, post: Post) -> Self {
        Self { machine, post, timer: None }
    }

    pub fn feed(&mut self, input: M::Input, context: &mut Context<Self>) {
        self.step(context, |machine, now, out| machine.handle(now, input, out));
    }

    fn step(&mut self, context: &mut Context<Self>, work: impl FnOnce(&mut M, Time, &mut Vec<Effect>)) {
        let (now, mut effects) = (self.post.hub.clock.now(), Vec::new());
        work(&mut self.machine, now, &mut effects);
        effects.into_iter().for_each(|effect| self.post.deliver(effect));
        let deadline = self.machine.deadline();
        if self.timer.is_some_and(|(at, _)| deadline.is_some_and(|it| it == at || it.max(at) <= now)) {
            return;
        }
        if let Some((_, old)) = self.timer.take() {
            context.cancel_future(old);
        }
        // Through the runtime even when it is due, so that the other actors get their turn and changes go in batches.
        self.timer = deadline.map(|at| {
            let turn = async move {
                if at > now { tokio::time::sleep(at - now).await } else { tokio::task::yield_now().await }
            };
            let ring = actix::ActorFutureExt::map(actix::fut::wrap_future(turn), |(), actor: &mut Self, context| {
                actor.timer = None;
                actor.step(context, M::wake);
            });
            (at, context.spawn(ring))
        });
    }
}

impl<M: Machine + Unpin + 'static> Actor for Driver<M> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(context, |_, _, _| {});
    }
}

impl<M: Machine + Unpin + 'static> Handler<Input<M::Input>> for Driver<M> {
    type Result = ();

    fn handle(&mut self, input: Input<M::Input>, context: &mut Context<Self>) {
        self.feed(input.0, context);
    }
}

impl<M: Machine + Unpin + 'static> Handler<Stop> for Driver<M> {
    type Result = ();

    fn handle(&mut self, _: Stop, context: &mut Context<Self>) {
        // Not `terminate`: with a timer cancelled in the same turn, actix then polls the context for ever.
        context.stop();
    }
}

impl<M: Machine + Unpin + 'static> Handler<Call<Self>> for Driver<M> {
    type Result = ();

    fn handle(&mut self, call: Call<Self>, context: &mut Context<Self>) {
        call.0(self, context);
    }
}
