//! Steady datagrams there and back, which show a single lost packet. TCP would hide that.

use std::{
    collections::BTreeSet,
    net::{IpAddr, UdpSocket},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use crate::{Net, until};

const PACE: Duration = Duration::from_millis(5);
const MOST_ROUNDS: u32 = 60_000;
/// A datagram counts as lost once this many later rounds have been sent.
const ROUNDS_TO_ANSWER: u32 = 40;

struct Flow {
    name: String,
    client: UdpSocket,
    server: UdpSocket,
    /// The rounds with no answer yet.
    pending: BTreeSet<u32>,
}

impl Flow {
    /// One thread sends and receives, so no socket's buffer overflows when the machine is busy.
    fn run_round(&mut self, round: u32) {
        self.pending.insert(round);
        // A datagram that cannot be sent stays pending, like any other that is lost.
        let _ = self.client.send_to(&round.to_be_bytes(), self.server.local_addr().unwrap());
        let mut bytes = [0; 4];
        while let Ok((_, source)) = self.server.recv_from(&mut bytes) {
            let _ = self.server.send_to(&bytes, source);
        }
        while self.client.recv(&mut bytes).is_ok() {
            self.pending.remove(&u32::from_be_bytes(bytes));
        }
    }
}

struct Flows {
    all: Vec<Flow>,
    rounds: u32,
}

/// The traffic ends when this is dropped.
pub struct Echoes(Arc<Mutex<Flows>>);

impl Echoes {
    /// Each pair is a client and a server, as a host and its address. It starts once all of them have had an answer.
    #[track_caller]
    pub fn start(net: &Net, pairs: &[[(usize, IpAddr); 2]]) -> Self {
        let mut all = Vec::new();
        for pair in pairs {
            let [client, server] = pair.map(|(host, ip)| {
                let socket = net.mesh.inside(host, || UdpSocket::bind((ip, 0))).unwrap().unwrap();
                socket.set_nonblocking(true).unwrap();
                socket
            });
            let name = format!("{} to {}", pair[0].1, pair[1].1);
            let mut flow = Flow { name, client, server, pending: BTreeSet::new() };
            until(&format!("an echo from {} comes back", flow.name), || {
                flow.run_round(0);
                flow.pending.is_empty()
            });
            all.push(flow);
        }
        let flows = Arc::new(Mutex::new(Flows { all, rounds: 1 }));
        let weak = Arc::downgrade(&flows);
        thread::spawn(move || {
            for round in 1..MOST_ROUNDS {
                thread::sleep(PACE);
                let Some(flows) = weak.upgrade() else { return };
                let mut flows = flows.lock().unwrap();
                for flow in &mut flows.all {
                    flow.run_round(round);
                }
                flows.rounds = round + 1;
            }
        });
        Self(flows)
    }

    /// Waits for the answers to all that has been sent, and describes each flow that has lost any since the last call.
    #[track_caller]
    pub fn take_losses(&self) -> Vec<String> {
        let end = self.0.lock().unwrap().rounds + 1;
        until("the echoes have had their time", || self.0.lock().unwrap().rounds >= end + ROUNDS_TO_ANSWER);
        let mut losses = Vec::new();
        for flow in &mut self.0.lock().unwrap().all {
            let lost = flow.pending.range(..end).count();
            flow.pending.retain(|&round| round >= end);
            if lost > 0 {
                losses.push(format!("{lost} from {}", flow.name));
            }
        }
        losses
    }
}
