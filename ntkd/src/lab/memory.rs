//! Refuses a simulation that the machine has no memory for, before it has run for an hour.

use std::{fs, path::Path};

use anyhow::{Result, ensure};
use rustix::process::{Resource, getrlimit};

const GIB: f64 = (1 << 30) as f64;

/// In bytes: the least of what is free and of the limits on this process. `None` if there is no telling.
fn available() -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let meminfo = read("/proc/meminfo".as_ref());
    let kib = |key| meminfo.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok());
    let free = kib("MemAvailable:").map(|memory: u64| 1024 * (memory + kib("SwapFree:").unwrap_or(0)));
    let groups = read("/proc/self/cgroup".as_ref());
    let group = Path::new("/sys/fs/cgroup").join(groups.lines().find_map(|it| it.strip_prefix("0::/")).unwrap_or(""));
    let group_limits = group.ancestors().filter_map(|folder| read(&folder.join("memory.max")).trim().parse().ok());
    let own_limits = [Resource::As, Resource::Data].into_iter().filter_map(|it| getrlimit(it).current);
    free.into_iter().chain(group_limits).chain(own_limits).min()
}

pub(super) fn check(needed: f64) -> Result<()> {
    let available = available().map_or(f64::INFINITY, |bytes| bytes as f64);
    ensure!(
        needed <= available,
        "this run needs about {:.2} GiB of memory, and {:.2} GiB are available: simulate a smaller network, or try it \
         anyway with --ignore-memory",
        needed / GIB,
        available / GIB
    );
    Ok(())
}
