//! What a link asks of the radar, which does all the sending.

use std::time::Duration;

use crate::{
    Endpoint,
    load::Lag,
    wire::{Beat, LinkProbe, Padding, RepairRequest, SizeProbe},
};

/// What a link needs from its port. A driver passes it to the radar as it is.
#[derive(Debug)]
pub struct LinkRequest(pub(crate) PortRequest);

#[derive(Debug)]
pub(crate) enum PortRequest {
    /// Send a probe, or the answer to one.
    Probe { to: Endpoint, probe: LinkProbe, padding: Padding },
    /// Send a beat.
    Beat { to: Endpoint, beat: Beat },
    /// Send a size probe, or the answer to one.
    Size { to: Endpoint, probe: SizeProbe },
    /// Ask the neighbour for frames that we miss.
    Repair { to: Endpoint, repair: RepairRequest },
    /// Send again the frames that the neighbour misses.
    Resend { to: Endpoint, numbers: Vec<u32> },
    /// The neighbour has answered a marker. With no queue that takes this long.
    Marker { marker: u16, round_trip: Duration },
    /// The neighbour has other settings, and may want to know ours.
    TellSettings,
    /// The neighbour says that it is behind with its work.
    Lagging(Lag),
    /// A step of the handshake is done, and an exchange takes about this long.
    Answered(Duration),
    /// The link has come up.
    Up { at: Endpoint, is_watched: bool },
    /// The link carries this many bits a second, if that is known.
    Bandwidth(Option<u64>),
    /// The link has gone down.
    Down,
    /// The neighbour has been silent for so long that the link can be stopped.
    Forget,
}
