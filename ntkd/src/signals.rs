//! The signals that the daemon takes. tokio's own listener would keep 23 KiB for all the others.

use std::{
    ffi::c_int,
    io,
    os::unix::net::UnixStream,
    sync::{Arc, atomic::AtomicBool},
};

use signal_hook::{flag, low_level::pipe};
use tokio::io::AsyncReadExt;

pub struct Signals(tokio::net::UnixStream);

impl Signals {
    pub fn listen(signals: &[c_int]) -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        for &signal in signals {
            pipe::register(signal, writer.try_clone()?)?;
        }
        reader.set_nonblocking(true)?;
        tokio::net::UnixStream::from_std(reader).map(Self)
    }

    /// Waits for one of them. Those that have come meanwhile count as one.
    pub async fn next(&mut self) -> io::Result<()> {
        self.0.read(&mut [0; 64]).await.map(drop)
    }
}

/// The signal no longer ends the process, and only sets the flag. Unlike an ignored signal, a child does not inherit that.
pub fn catch(signal: c_int) -> io::Result<Arc<AtomicBool>> {
    let has_come = Arc::<AtomicBool>::default();
    flag::register(signal, has_come.clone())?;
    Ok(has_come)
}
