//! Starts the programs that the daemon leans on.

use std::{
    io,
    process::{Child, Command},
};

/// A user's PATH often lacks the folders of system programs, so those are tried next.
pub fn start(name: &str, set_up: &dyn Fn(&mut Command)) -> io::Result<Child> {
    let start = |folder| {
        let mut command = Command::new(format!("{folder}{name}"));
        set_up(&mut command);
        command.spawn()
    };
    let is_there = |it: &io::Result<_>| !it.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    ["", "/usr/sbin/", "/sbin/"].into_iter().map(start).find(is_there).unwrap_or(Err(io::ErrorKind::NotFound.into()))
}
