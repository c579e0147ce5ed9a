//! The state folder. Its files are read and written off the routing thread, since flash can stall for longer than a
//! neighbour waits. Routing goes on whatever becomes of them. docs/reference/files.md gives the rules.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use ntkd_problems::{NodeFault, Problem};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tracing::{info, warn};

use crate::{
    blocking::{self, PATIENCE},
    draft::{Draft, with_suffix},
    state::NotOurs,
    task,
};

const MAX_FILE: u64 = 1 << 20;
const RETRY: Duration = Duration::from_secs(5);
/// How long the last writes may hold up an exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);
/// How long each further file may hold up the start, once one has hung.
const HUNG_PATIENCE: Duration = Duration::from_millis(500);

/// What one of the folder's files is for.
pub struct FileKind {
    pub name: &'static str,
    pub is_private: bool,
    /// What is at stake while it is unsaved, and what follows from a start without it.
    pub unsaved: &'static str,
    pub unread: &'static str,
    /// Fails for a damaged file, and with [`NotOurs`] for one that must not be replaced.
    pub check: fn(&[u8]) -> Result<()>,
}

/// Spaces a file's writes, so that nothing can wear the flash: the pause doubles with each write of late.
#[derive(Default)]
struct Wear {
    /// When the writes so far would have been made, at one in each longest pause.
    paid_at: Option<Instant>,
    next_write: Option<Instant>,
}

impl Wear {
    const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
    const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);
    /// So many writes are followed by the shortest pause, as while a network settles.
    const BURST: u64 = 4;

    fn note_write(&mut self, now: Instant) {
        let paid_at = self.paid_at.map_or(now, |at| at.max(now)) + Self::LONGEST_PAUSE;
        let recent = (paid_at - now).as_secs().div_ceil(Self::LONGEST_PAUSE.as_secs());
        let pause = Self::SHORTEST_PAUSE * (1 << recent.saturating_sub(Self::BURST).min(16));
        (self.paid_at, self.next_write) = (Some(paid_at), Some(now + pause.min(Self::LONGEST_PAUSE)));
    }

    fn wait(&self, now: Instant) -> Duration {
        self.next_write.map_or(Duration::ZERO, |at| at.saturating_duration_since(now))
    }
}

struct Folder {
    path: PathBuf,
    /// It is locked for as long as it is open: a lock file would be copied along with it.
    locked: Mutex<Option<Arc<File>>>,
}

impl Folder {
    /// Makes and locks the folder, and does so again if it has been removed or mounted over.
    fn take(&self) -> Result<Arc<File>> {
        let mut locked = self.locked.lock().unwrap_or_else(PoisonError::into_inner);
        fs::create_dir_all(&self.path)?;
        let (folder, name) = (File::open(&self.path)?, self.path.display());
        let identity = |folder: &File| folder.metadata().ok().map(|it| (it.dev(), it.ino()));
        if let Some(held) = locked.as_ref().filter(|held| identity(held) == identity(&folder)) {
            return Ok(held.clone());
        }
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => {
                Err(NotOurs(format!("another ntkd uses {name}: stop it, or give this one its own --state-dir")))?
            }
            Err(TryLockError::Error(error)) => warn!("cannot lock {name}: {error}"),
            Ok(()) => {}
        }
        Ok(locked.insert(folder.into()).clone())
    }
}

/// Even a try that fails writes to the flash, so none is made while it is sure to.
fn check_room(folder: &File) -> io::Result<()> {
    let free = |it: rustix::fs::StatVfs| if rustix::process::geteuid().is_root() { it.f_bfree } else { it.f_bavail };
    match rustix::fs::fstatvfs(folder).ok().filter(|it| it.f_blocks > 0).map(free) {
        Some(0) => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        _ => Ok(()),
    }
}

/// In all of it, no bytes stand for no file.
#[derive(Default)]
struct FileStatus {
    wanted: Option<Vec<u8>>,
    /// What the file holds, if that is known.
    stored: Option<Vec<u8>>,
    trouble: Option<Problem>,
    hangs: bool,
    wear: Wear,
}

impl FileStatus {
    fn unsaved(&self) -> Option<&Vec<u8>> {
        if self.wanted == self.stored { None } else { self.wanted.as_ref() }
    }
}

/// One file of the state folder. Any thread may say what it should hold.
#[derive(Clone)]
pub struct StateFile {
    folder: Arc<Folder>,
    kind: &'static FileKind,
    status: watch::Sender<FileStatus>,
    /// The thread that uses the file holds this, so that none pile up behind one that hangs, and writes keep their order.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl StateFile {
    pub fn path(&self) -> PathBuf {
        self.folder.path.join(self.kind.name)
    }

    /// Has these bytes written, unless the file holds them. With none, it is removed. Only the latest are kept.
    pub fn save(&self, bytes: Vec<u8>) {
        self.status.send_modify(|status| status.wanted = Some(bytes));
    }

    /// Gives the file's bytes, and what is wrong with them. A damaged file is set aside. It blocks.
    fn read(&self) -> Result<(Vec<u8>, Option<String>)> {
        let (path, name, mut bytes) = (self.path(), self.kind.name, Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok((bytes, None)),
            outcome => outcome.with_context(|| format!("cannot read {name}"))?,
        };
        let why = match (self.kind.check)(&bytes) {
            Ok(()) => return Ok((bytes, None)),
            Err(error) if error.is::<NotOurs>() => Err(NotOurs(format!("{} {error}", path.display())))?,
            Err(_) if bytes.is_empty() => anyhow!("it is empty"),
            Err(error) => error,
        };
        let fate = match fs::rename(&path, with_suffix(&path, ".damaged")) {
            Ok(()) => format!("it is kept as {name}.damaged"),
            Err(error) => format!("it could not be set aside ({error})"),
        };
        Ok((bytes, Some(format!("{} is damaged ({why:#}); {fate}", path.display()))))
    }

    /// A power cut at any moment leaves the old file or the new one. A file that cannot be read is left alone. It blocks.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let (folder, (present, damage)) = (self.folder.take()?, self.read()?);
        if bytes.is_empty() && !present.is_empty() && damage.is_none() {
            fs::remove_file(self.path())?;
        } else if !bytes.is_empty() && (present != bytes || damage.is_some()) {
            check_room(&folder)?;
            let draft = Draft::create(&self.path(), self.kind.is_private)?;
            self.status.send_modify(|status| status.wear.note_write(Instant::now()));
            draft.commit(bytes, true)?;
        }
        match folder.sync_all() {
            // Not every file system can sync a folder.
            Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::ReadOnlyFilesystem) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// Runs `work` on a thread of its own, with a time limit. It fails at once while earlier work still hangs.
    pub async fn access<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> Result<T> + Send + 'static) -> Result<T> {
        if self.status.borrow().hangs && self.turn.try_lock().is_err() {
            return Err(blocking::hung().into());
        }
        let working = async {
            let (file, turn) = (self.clone(), self.turn.clone().lock_owned().await);
            blocking::run(move || (work(&file), drop(turn)).0).await
        };
        let outcome = timeout(PATIENCE, working).await;
        self.status.send_modify(|status| status.hangs = outcome.is_err());
        outcome.unwrap_or_else(|_| Err(blocking::hung()))?
    }

    /// Waits until it is time to try again what has failed.
    pub async fn back_off(&self) {
        let wait = self.status.borrow().wear.wait(Instant::now());
        sleep(wait.max(RETRY)).await;
    }

    async fn keep_saved(self) {
        let mut status = self.status.subscribe();
        while let Ok(wait) = status.wait_for(|it| it.unsaved().is_some()).await.map(|it| it.wear.wait(Instant::now())) {
            if wait > 2 * PATIENCE {
                let path = self.path().display().to_string();
                self.complain(NodeFault::StateRestless { stake: self.kind.unsaved, path });
            }
            sleep(wait).await;
            while !self.flush().await {
                self.back_off().await;
            }
        }
    }

    /// Says whether the latest bytes, as of now, are saved.
    async fn flush(&self) -> bool {
        let unsaved = self.status.borrow().unsaved().cloned();
        if let Some(bytes) = unsaved {
            // A write that fails, or takes too long, may still replace the file.
            self.status.send_modify(|status| status.stored = None);
            match self.access(move |file| file.write(&bytes).map(|()| bytes)).await {
                Ok(bytes) => self.status.send_modify(|status| status.stored = Some(bytes)),
                Err(error) => {
                    let (stake, path) = (self.kind.unsaved, self.path().display().to_string());
                    self.complain(match error.is::<NotOurs>() {
                        true => NodeFault::StateNotOurs { stake, error: format!("{error:#}") },
                        false => NodeFault::StateUnsaved { stake, path, error: format!("{error:#}") },
                    });
                    return false;
                }
            }
        }
        if self.status.borrow().trouble.is_some() {
            info!("{} is up to date again", self.path().display());
            self.status.send_modify(|status| status.trouble = None);
        }
        true
    }

    fn complain(&self, fault: NodeFault) {
        let trouble = Problem::Node(fault);
        if self.status.borrow().trouble.is_none() {
            warn!("{trouble}");
        }
        self.status.send_modify(|status| status.trouble = Some(trouble));
    }
}

/// The state folder. Its methods that take `&mut self` block, so they are for the start only.
pub struct StateFolder {
    folder: Arc<Folder>,
    files: Vec<StateFile>,
    /// Some access did not return, so others may not either.
    pub hangs: bool,
    /// The last one that was logged. A folder that cannot be used fails alike for each file.
    failure: String,
}

impl StateFolder {
    pub fn new(path: &Path) -> Self {
        let folder = Arc::new(Folder { path: path.into(), locked: None.into() });
        Self { folder, files: Vec::new(), hangs: false, failure: String::new() }
    }

    pub fn file(&mut self, kind: &'static FileKind) -> StateFile {
        let file = StateFile { folder: self.folder.clone(), kind, status: Default::default(), turn: Arc::default() };
        self.files.push(file.clone());
        file
    }

    /// As [`StateFile::access`], with no need for a runtime.
    pub fn access<T: Send + 'static>(
        &mut self,
        file: &StateFile,
        work: impl FnOnce(&StateFile) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (copy, turn) = (file.clone(), file.turn.clone().try_lock_owned()?);
        let patience = if self.hangs { HUNG_PATIENCE } else { PATIENCE };
        let outcome = blocking::within(patience, move || (work(&copy), drop(turn)).0);
        self.hangs |= outcome.is_err();
        file.status.send_modify(|status| status.hangs = outcome.is_err());
        outcome?
    }

    /// What an earlier run has left in the file, even if it is damaged. Other failures than [`NotOurs`] are only logged.
    pub fn load(&mut self, file: &StateFile) -> Result<Vec<u8>, NotOurs> {
        match self.access(file, |file| file.folder.take().and_then(|_| file.read())) {
            Ok((bytes, damage)) => {
                match damage {
                    Some(damage) => warn!("{damage}, and {}", file.kind.unread),
                    None => file.status.send_modify(|status| status.stored = Some(bytes.clone())),
                }
                Ok(bytes)
            }
            Err(error) => {
                let why = format!("{error:#}");
                if let Ok(not_ours) = error.downcast() {
                    return Err(not_ours);
                }
                if std::mem::replace(&mut self.failure, why.clone()) != why {
                    warn!(
                        "cannot use the state folder {} ({why}), so {}",
                        self.folder.path.display(),
                        file.kind.unread
                    );
                }
                Ok(Vec::new())
            }
        }
    }

    /// Starts to write what the files are given.
    pub fn start(&self) {
        for file in &self.files {
            task::spawn(file.clone().keep_saved());
        }
    }

    /// Why files are unsaved.
    pub fn troubles(&self) -> impl Iterator<Item = Problem> {
        self.files.iter().filter_map(|file| {
            let status = file.status.borrow();
            status.unsaved().and(status.trouble.clone())
        })
    }

    /// Starts to write all that is unsaved, with no pause.
    pub fn hurry(&self) {
        for file in self.files.clone() {
            task::spawn(async move { _ = file.flush().await });
        }
    }

    /// Writes all that is still unsaved, before an exit. No file waits for another.
    pub async fn finish(&self) {
        let flush = |file: StateFile| async move {
            if timeout(EXIT_PATIENCE, file.flush()).await != Ok(true) {
                warn!("{} is left unsaved", file.path().display());
            }
        };
        for task in Vec::from_iter(self.files.iter().cloned().map(flush).map(task::spawn)) {
            let _ = task.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 24 * 3600;

    /// The seconds at which a file is written that changes at these.
    fn writes(changes: impl Iterator<Item = u64>) -> Vec<u64> {
        let (start, mut wear) = (Instant::now(), Wear::default());
        let is_written = |&second: &u64| {
            let now = start + Duration::from_secs(second);
            wear.wait(now).is_zero().then(|| wear.note_write(now)).is_some()
        };
        changes.filter(is_written).collect()
    }

    #[test]
    fn endless_changes_cost_a_hundred_writes_a_day() {
        assert_eq!(writes(0..60), [0, 1, 2, 3, 4, 6, 10, 18, 34]);
        for gap in [1, 7, 60, 600, 899] {
            let writes = writes((0..30 * DAY).step_by(gap));
            assert!(writes.len() <= 30 * 96 + 16, "{gap}: {}", writes.len());
            assert!(writes.windows(2).all(|pair| pair[1] - pair[0] <= 900 + gap as u64));
        }
    }

    #[test]
    fn ordinary_changes_are_written_at_once_also_after_a_storm() {
        let hourly = || (0..24).flat_map(|hour| (0..3).map(move |second| DAY + 4 * 3600 + hour * 3600 + second));
        assert!(writes((0..DAY).chain(hourly())).ends_with(&Vec::from_iter(hourly())));
    }
}
