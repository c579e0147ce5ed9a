//! The receiving end of a neighbour's stream: frames come out once each, in order.

use std::sync::Arc;

use litemap::LiteMap;
use qspn_hier::Plan;

use crate::wire::{Body, Frame, Message};

/// How many frames may wait behind a gap. Later ones are dropped, and asked for in their turn.
const WINDOW: u64 = 256;
/// The longest message that is put together from pieces.
const MAX_MESSAGE: usize = 64 << 10;

/// Numbers are kept in 64 bits, so that their order survives the wrap of the 32 on the wire.
#[derive(Debug)]
pub(super) struct Inbox {
    /// The number of the last frame that came out.
    delivered: u64,
    /// The highest number that the neighbour is known to have sent.
    latest: u64,
    /// The frames that came after a gap.
    waiting: LiteMap<u64, Arc<Frame>>,
    /// The start of a message that is too long for one frame.
    pieces: Option<Vec<u8>>,
}

impl Inbox {
    /// Starts with the frame after `number`.
    pub fn after(number: u32) -> Self {
        Self { delivered: number.into(), latest: number.into(), waiting: LiteMap::new(), pieces: None }
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn has_gap(&self) -> bool {
        self.latest > self.delivered
    }

    /// Goes on after the latest frame that the neighbour is known to have sent.
    pub fn skip_gap(&mut self) {
        *self = Self { delivered: self.latest, latest: self.latest, waiting: LiteMap::new(), pieces: None };
    }

    pub fn missing(&self, most: usize) -> Vec<u32> {
        let absent = self.delivered + 1..=self.latest.min(self.delivered + WINDOW);
        absent.filter(|number| !self.waiting.contains_key(number)).take(most).map(|number| number as u32).collect()
    }

    /// Takes any frame of the neighbour's, and yields each message that is now due, or `None` for an unsound one.
    pub fn receive(&mut self, frame: &Arc<Frame>, plan: &Plan, deliver: &mut impl FnMut(Option<Arc<Message>>)) {
        let Ok(ahead @ 1..) = u64::try_from(frame.number.wrapping_sub(self.delivered as u32) as i32) else { return };
        self.latest = self.latest.max(self.delivered + ahead);
        if !frame.is_news() {
            return;
        }
        if ahead > WINDOW {
            return tracing::debug!("ignored a stream frame for now: it is {ahead} frames past a gap");
        }
        if ahead > 1 {
            self.waiting.insert(self.delivered + ahead, frame.clone());
            return;
        }
        self.unpack(&frame.body, plan, deliver);
        self.delivered += 1;
        while let Some(next) = self.waiting.remove(&(self.delivered + 1)) {
            self.unpack(&next.body, plan, deliver);
            self.delivered += 1;
        }
    }

    fn unpack(&mut self, body: &Body, plan: &Plan, deliver: &mut impl FnMut(Option<Arc<Message>>)) {
        match body {
            Body::Messages(messages, unfit) => {
                for message in messages {
                    deliver(Some(message.clone()));
                }
                for _ in 0..*unfit {
                    deliver(None);
                }
            }
            Body::Piece { first, last, bytes } => {
                let mut whole = match self.pieces.take() {
                    _ if *first => Vec::new(),
                    Some(earlier) => earlier,
                    // The link came up in the middle of this message.
                    None => return tracing::debug!("ignored a piece of a message: its first piece is missing"),
                };
                whole.extend_from_slice(bytes);
                if whole.len() > MAX_MESSAGE {
                    deliver(None);
                } else if !last {
                    self.pieces = Some(whole);
                } else if let Ok(body) = Body::messages(&whole, plan) {
                    self.unpack(&body, plan, deliver);
                } else {
                    deliver(None);
                }
            }
            _ => {}
        }
    }
}
