//! The names of the routers that a view shows.

use qspn_hier::Address;

use crate::daemon::Daemon;

/// What routers have lately said that they are called.
pub(super) struct KnownNames(Vec<(Address, String)>);

impl KnownNames {
    /// It does not wait for the mesh: a router that is not known yet is asked, for the next call.
    pub async fn ask(daemon: &Daemon, routers: Vec<Address>) -> Self {
        let Ok(directory) = daemon.services.directory() else { return Self(Vec::new()) };
        Self(directory.known(routers).await)
    }

    pub fn of(&self, router: Address) -> Option<String> {
        self.0.iter().find(|(address, _)| *address == router).map(|(_, name)| name.clone())
    }
}
