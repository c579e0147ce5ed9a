//! Values under /proc/sys/net, and a journal of what they were, so that they can be put back even after a SIGKILL.
//!
//! The journal means nothing after a reboot, so it lies beside the control socket, in memory, and is never synced. It is
//! written only when it grows.

use std::{
    fmt::Write,
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use tracing::warn;

use crate::{blocking, draft::Draft, interfaces::list::Interfaces};

/// A key is a path under /proc/sys/net, with this mark and an index in place of an interface's name, which can change.
const INTERFACE: char = '#';
const MAX_FILE: u64 = 1 << 20;

/// The journal's file, on a file system that may hang. A thread that is using it holds a clone of the `Arc`.
struct JournalFile(Arc<PathBuf>);

impl JournalFile {
    /// Runs `work` with a time limit. While an earlier call still hangs it fails at once, so that threads do not pile
    /// up and writes keep their order.
    fn access<T: Send + 'static>(&self, work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static) -> io::Result<T> {
        if Arc::strong_count(&self.0) > 1 {
            return Err(blocking::hung());
        }
        let path = self.0.clone();
        blocking::within(blocking::PATIENCE, move || work(&path)).flatten()
    }

    /// The entries that are about this boot and namespace. `None` if there is no file that can be read.
    fn read(&self) -> Option<Vec<(String, i32)>> {
        let bytes = match self.access(read_trusted) {
            Ok(bytes) => bytes,
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return None;
            }
            Err(error) => {
                warn!("cannot read {:?}: {error}; sysctls that a killed daemon has changed stay so", self.0);
                return None;
            }
        };
        let entry = |line: &str| {
            let (key, value) = line.split_once(' ').filter(|(key, _)| key.starts_with("ipv") && !key.contains('.'))?;
            Some((key.to_owned(), value.strip_suffix('\n')?.parse().ok()?))
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = text.split_inclusive('\n');
        let (first, entries) = (lines.next().unwrap_or_default(), Vec::from_iter(lines.map(entry)));
        if !first.starts_with("1 ") || !first.ends_with('\n') || entries.contains(&None) {
            warn!("{:?} is damaged, so sysctls that a killed daemon has changed may stay so", self.0);
        }
        Some(if first == heading() { entries.into_iter().flatten().collect() } else { Vec::new() })
    }

    fn remove(&self) {
        let _ = self.access(|path| fs::remove_file(path));
    }
}

/// The control socket may be in a folder that all can write to, and a stranger must not choose our sysctls.
fn read_trusted(path: &Path) -> io::Result<Vec<u8>> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let owners = [0, rustix::process::geteuid().as_raw(), fs::metadata(path.with_file_name("."))?.uid()];
    if !owners.contains(&file.metadata()?.uid()) {
        return Err(io::Error::other("it is another user's"));
    }
    file.take(MAX_FILE).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub struct Sysctls {
    file: JournalFile,
    /// An earlier release's file. It stays until `file` has its entries.
    old_file: Option<JournalFile>,
    /// Keys and their original values, in the order of change.
    journal: Vec<(String, i32)>,
    /// The journal has entries that the file lacks.
    unsaved: bool,
    /// A write has failed.
    pub read_only: bool,
    warned_of_journal: bool,
}

/// The key of a setting of one interface.
pub fn key(family: &str, index: u32, setting: &str) -> String {
    format!("{family}/conf/{INTERFACE}{index}/{setting}")
}

fn index_in(key: &str) -> Option<u32> {
    key.split_once(INTERFACE)?.1.split_once('/')?.0.parse().ok()
}

/// `None` if the key's interface is gone.
pub fn path_of(key: &str, interfaces: &Interfaces) -> Option<String> {
    let Some(index) = index_in(key) else { return Some(key.to_owned()) };
    Some(key.replace(&format!("{INTERFACE}{index}"), &interfaces.device(index)?.interface.name))
}

fn read(path: &str) -> Option<i32> {
    fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?.trim().parse().ok()
}

pub fn get(key: &str, interfaces: &Interfaces) -> Option<i32> {
    read(&path_of(key, interfaces)?)
}

/// The journal's first line: its version, and the boot and namespace that it is about.
fn heading() -> String {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let namespace = fs::metadata("/proc/thread-self/ns/net").map_or(0, |file| file.ino());
    format!("1 {} {namespace}\n", boot.trim())
}

impl Sysctls {
    pub fn open(path: PathBuf, old_path: Option<PathBuf>) -> Self {
        let file = JournalFile(path.into());
        let journal = file.read().unwrap_or_default();
        let mut sysctls =
            Self { file, old_file: None, journal, unsaved: false, read_only: false, warned_of_journal: false };
        if let Some(old_file) = old_path.map(|path| JournalFile(path.into()))
            && let Some(entries) = old_file.read()
        {
            sysctls.old_file = Some(old_file);
            for (key, value) in entries {
                sysctls.remember(key, value);
            }
        }
        sysctls
    }

    pub fn original(&self, key: &str) -> Option<i32> {
        self.journal.iter().find(|(known, _)| known == key).map(|&(_, value)| value)
    }

    /// Notes the value of a key that the change of another is about to overwrite.
    pub fn remember(&mut self, key: String, value: i32) {
        if self.original(&key).is_none() {
            self.journal.push((key, value));
            self.unsaved = true;
        }
    }

    /// Journals what differs, and then sets it, in order. Keys that this kernel lacks are passed over.
    pub fn set(&mut self, values: &[(String, i32)], interfaces: &Interfaces) {
        self.journal.retain(|(key, _)| index_in(key).is_none_or(|index| interfaces.device(index).is_some()));
        for (key, value) in values {
            if let Some(original) = get(key, interfaces).filter(|original| original != value) {
                self.remember(key.clone(), original);
            }
        }
        if self.unsaved {
            self.save();
        }
        self.old_file.take_if(|_| !self.unsaved).iter().for_each(JournalFile::remove);
        for (key, value) in values {
            self.put(key, *value, interfaces);
        }
    }

    /// Puts back one interface's IPv4 settings. Returns false, and keeps them, if it has been renamed.
    pub fn restore_interface(&mut self, index: u32, interfaces: &Interfaces) -> bool {
        let is_its = |key: &str| key.starts_with("ipv4") && index_in(key) == Some(index);
        let entries: Vec<_> = self.journal.extract_if(.., |(key, _)| is_its(key)).collect();
        for (key, value) in entries.iter().rev() {
            self.put(key, *value, interfaces);
        }
        let found = entries.iter().all(|(key, _)| get(key, interfaces).is_some());
        if !found {
            self.journal.extend(entries);
        }
        found
    }

    /// Puts everything back, last first, so that what a change overwrote comes back after it.
    pub fn restore(&mut self, interfaces: &Interfaces) {
        while let Some((key, value)) = self.journal.pop() {
            // A network manager that has turned this off since handles advertisements itself.
            if !key.ends_with("/accept_ra") || get(&key, interfaces) != Some(0) {
                self.put(&key, value, interfaces);
            }
        }
        self.old_file.take().iter().chain([&self.file]).for_each(JournalFile::remove);
    }

    fn put(&mut self, key: &str, value: i32, interfaces: &Interfaces) {
        if let Some(path) = path_of(key, interfaces) {
            self.write(&path, value);
        }
    }

    /// Sets a value without journalling it, as for a device of our own.
    pub fn write(&mut self, path: &str, value: i32) {
        if read(path).is_some_and(|present| present != value)
            && let Err(error) = fs::write(format!("/proc/sys/net/{path}"), value.to_string())
            && error.kind() != io::ErrorKind::NotFound
            && !std::mem::replace(&mut self.read_only, true)
        {
            warn!(
                "cannot set /proc/sys/net/{} to {value}: {error}; packets are not forwarded unless forwarding is on and \
                 rp_filter is 0, so set those from outside",
                path.escape_debug()
            );
        }
    }

    fn save(&mut self) {
        let mut text = heading();
        for (key, value) in &self.journal {
            let _ = writeln!(text, "{key} {value}");
        }
        let outcome = self.file.access(move |path| Draft::create(path, false)?.commit(text.as_bytes(), false));
        self.unsaved = outcome.is_err();
        if let Err(error) = outcome
            && !std::mem::replace(&mut self.warned_of_journal, true)
        {
            warn!(
                "cannot write {:?}: {error}; if the daemon is killed, its sysctls stay changed: give --socket \
                 a folder that the daemon can write to",
                self.file.0
            );
        }
    }
}
