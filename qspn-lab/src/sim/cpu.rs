//! A router that takes time to work, and whose socket overflows when it falls behind.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use qspn_core::{Endpoint, PortId, Time, wire::Frame};

/// A frame takes one `frame_time`, and one more for each this many bytes of its length.
const BYTES_PER_UNIT: u32 = 400;

/// How fast one router is. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cpu {
    /// What it takes to read or send a short frame. A full one takes four times as long.
    pub frame_time: Duration,
    /// How many frames can wait to be read. Further ones are lost.
    pub socket_frames: usize,
}

impl Cpu {
    /// With a socket that holds about what the daemon's own does on Linux.
    pub fn new(frame_time: Duration) -> Self {
        Self { frame_time, socket_frames: 2048 }
    }
}

/// A frame as it reaches a node.
pub(super) struct ReceivedFrame {
    pub port: PortId,
    pub from: Endpoint,
    pub frame: Arc<Frame>,
    pub bytes: u32,
}

/// A slow node's CPU and receive socket. Each frame read or sent keeps the CPU busy, and frames queue meanwhile.
pub(super) struct CpuQueue {
    cpu: Cpu,
    /// When the CPU will have finished all its work so far.
    pub free_at: Time,
    socket: VecDeque<ReceivedFrame>,
    /// When the socket was last empty.
    pub behind_since: Time,
    /// Whether the event queue already holds a read of this socket.
    pub is_reading: bool,
}

impl CpuQueue {
    pub fn new(cpu: Cpu) -> Self {
        Self { cpu, free_at: Time::ZERO, socket: VecDeque::new(), behind_since: Time::ZERO, is_reading: false }
    }

    /// Keeps the CPU busy for the time that a frame of this length takes.
    pub fn spend(&mut self, now: Time, bytes: u32) {
        self.free_at =
            self.free_at.max(now) + self.cpu.frame_time.saturating_mul(BYTES_PER_UNIT + bytes) / BYTES_PER_UNIT;
    }

    /// Says whether the socket had room.
    pub fn enqueue(&mut self, now: Time, arrival: ReceivedFrame) -> bool {
        if self.socket.is_empty() {
            self.behind_since = now;
        }
        let has_room = self.socket.len() < self.cpu.socket_frames;
        if has_room {
            self.socket.push_back(arrival);
        }
        has_room
    }

    pub fn dequeue(&mut self, now: Time) -> Option<ReceivedFrame> {
        let arrival = self.socket.pop_front()?;
        self.spend(now, arrival.bytes);
        Some(arrival)
    }

    pub fn is_idle(&self) -> bool {
        self.socket.is_empty()
    }

    pub fn power_off(&mut self) {
        self.socket.clear();
    }
}
