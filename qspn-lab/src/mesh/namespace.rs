//! One network namespace, which lasts as long as its descriptor or a process in it.

use std::fs::{self, File};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};

use super::netlink::Netlink;

pub struct Namespace {
    pub file: File,
    pub netlink: Netlink,
}

/// Takes the thread back to where it was, also on a panic.
struct Return(File);

impl Drop for Return {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).expect("a thread may return to the namespace that it came from");
    }
}

fn current() -> Result<File> {
    File::open("/proc/thread-self/ns/net").context("cannot open this thread's network namespace")
}

impl Namespace {
    /// A new namespace with these settings under /proc/sys/net.
    pub fn new(settings: &[(&str, &str)]) -> Result<Self> {
        let _return = Return(current()?);
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace (see user.max_net_namespaces)")?;
        for (name, value) in settings {
            fs::write(format!("/proc/sys/net/{name}"), value).with_context(|| format!("cannot set net/{name}"))?;
        }
        Ok(Self { file: current()?, netlink: Netlink::open()? })
    }

    pub fn inside<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        let _return = Return(current()?);
        setns(&self.file, CloneFlags::CLONE_NEWNET).context("cannot enter a host's network namespace")?;
        Ok(work())
    }
}
