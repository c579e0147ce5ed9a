//! The actor that runs one protocol machine, of any kind.
//!
//! It owns the machine and its timer. It takes inputs from its mailbox, gives them to the machine along with the time,
//! and yields the machine's outputs to an [`OutputSink`]. It decides nothing itself.

use std::rc::Rc;

use actix::{Actor, ActorContext, AsyncContext, Context, Handler};
use qspn_core::{Time, radar::RadarInput};
use qspn_identity::driver::{Machine, Output};

use super::{
    mailbox::{MachineMessage, Mailbox},
    timers::{TimerExpired, TimerId, Timers},
};

/// Where outputs go. The dispatcher starts drivers, so drivers know it only by this trait.
pub trait OutputSink {
    fn deliver(self: Rc<Self>, output: Output);
}

pub struct Driver<M> {
    machine: M,
    sink: Rc<dyn OutputSink>,
    timers: Rc<Timers>,
    timer: Option<TimerId>,
    /// When the timer was set. A deadline may be long past by then, and that part of the delay is not our lag.
    timer_set: Time,
}

impl<M: Machine<Input: Send> + Unpin + 'static> Driver<M> {
    pub fn new(machine: M, sink: Rc<dyn OutputSink>, timers: Rc<Timers>) -> Self {
        Self { machine, sink, timers, timer: None, timer_set: Time::ZERO }
    }

    /// The mailbox of the driver that runs, or is going to run, in `context`.
    pub fn mailbox(context: &Context<Self>) -> Mailbox<M> {
        Mailbox::new(context.address().recipient())
    }

    /// Delivers the outputs of one step, and moves the timer to the machine's new deadline.
    fn finish_step(&mut self, now: Time, outputs: Vec<Output>, context: &Context<Self>) {
        for output in outputs {
            self.sink.clone().deliver(output);
        }
        // A deadline that is due already goes through the timer too, so that the other actors get their turn and
        // changes are sent in batches.
        let deadline = self.machine.deadline();
        if self.timer.map(|timer| timer.deadline.max(now)) != deadline.map(|deadline| deadline.max(now)) {
            self.timer_set = now;
            self.set_timer(deadline, context);
        }
    }

    fn set_timer(&mut self, deadline: Option<Time>, context: &Context<Self>) {
        self.timer = self.timers.replace(self.timer, deadline, &|| context.address().recipient());
    }
}

impl<M: Machine<Input: Send> + Unpin + 'static> Actor for Driver<M> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.finish_step(self.timers.clock.now(), Vec::new(), context);
    }

    fn stopped(&mut self, context: &mut Context<Self>) {
        self.set_timer(None, context);
    }
}

impl<M: Machine<Input: Send> + Unpin + 'static> Handler<TimerExpired> for Driver<M> {
    type Result = ();

    fn handle(&mut self, TimerExpired(timer): TimerExpired, context: &mut Context<Self>) {
        // The timer may have been replaced while this message was queued.
        if self.timer != Some(timer) {
            return;
        }
        self.timer = None;
        let now = self.timers.clock.now();
        let mut outputs = Vec::new();
        // A timer that expires late shows lag, which the radar keeps track of.
        if let Some(lag) = RadarInput::waited(now - timer.deadline.max(self.timer_set)) {
            outputs.push(Output::Radar(lag));
        }
        self.machine.wake(now, &mut outputs);
        self.finish_step(now, outputs, context);
    }
}

impl<M: Machine<Input: Send> + Unpin + 'static> Handler<MachineMessage<M>> for Driver<M> {
    type Result = ();

    fn handle(&mut self, message: MachineMessage<M>, context: &mut Context<Self>) {
        match message {
            MachineMessage::Input(input) => {
                let now = self.timers.clock.now();
                let mut outputs = Vec::new();
                self.machine.handle(now, input, &mut outputs);
                self.finish_step(now, outputs, context);
            }
            MachineMessage::Inspect(read) => read(&self.machine),
            MachineMessage::Stop => context.stop(),
        }
    }
}
