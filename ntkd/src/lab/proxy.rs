//! Lets a browser on this host reach the page of a daemon in a namespace.

use std::{
    io,
    net::{Ipv4Addr, Shutdown, SocketAddr, SocketAddrV4, TcpListener, TcpStream},
    thread,
};

use anyhow::{Context, Result, ensure};
use qspn_lab::mesh::Mesh;

pub struct Proxy(TcpListener);

impl Proxy {
    /// Where the daemon has to listen.
    pub const INSIDE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 80);

    pub fn bind(address: SocketAddr) -> Result<Self> {
        ensure!(
            address.ip().is_loopback(),
            "the demo serves only this host: give --web an address such as 127.0.0.1:8276"
        );
        let listener =
            TcpListener::bind(address).with_context(|| format!("cannot listen on {address}: give --web another"))?;
        listener.set_nonblocking(true)?;
        Ok(Self(listener))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Connects the clients that wait. The daemon's limits on their number and time end the threads.
    pub fn pass_on(&self, mesh: &Mesh, node: usize) -> Result<()> {
        while let Ok((client, _)) = self.0.accept() {
            let Ok(daemon) = mesh.inside(node, || TcpStream::connect(Self::INSIDE))? else { continue };
            for (mut from, mut to) in [(client.try_clone()?, daemon.try_clone()?), (daemon, client)] {
                thread::Builder::new().spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)))?;
            }
        }
        Ok(())
    }
}
