//! The key in force, and what is wrong with its file.

use std::{cell::RefCell, fs, io};

use anyhow::{Context, Result, bail};
use ntkd_problems::{NameFault, Problem};
use qspn_names::NameKey;
use tracing::{info, warn};

use crate::{
    daemon::store::{FileKind, StateFile, StateFolder},
    settings::{new_key_line, read_keys},
    state::NotOurs,
};

/// It is the operator's too, and a key is not used before it is stored. So it is read and made here, and never saved.
const KEY: FileKind = FileKind {
    name: "names.key",
    is_private: true,
    unsaved: "",
    unread: "",
    check: |_| Err(NotOurs("exists already".into()).into()),
};

/// Makes a key only if one is needed and nothing has the file's name, not even a broken link: a new key loses all
/// names that the old one held.
fn load(file: &StateFile, is_needed: bool) -> Result<Option<NameKey>> {
    let path = file.path();
    if fs::symlink_metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        if !is_needed {
            return Ok(None);
        }
        file.write(new_key_line()?.as_bytes()).context("it cannot be made")?;
        info!(target: "names", "made the key {}: keep a copy, since a replacement router needs it", path.display());
    }
    match read_keys(&path)?[..] {
        [secret] => Ok(Some(NameKey::new(secret))),
        _ => bail!("it holds more than one key"),
    }
}

pub struct KeyHolder {
    pub file: StateFile,
    key: RefCell<Option<NameKey>>,
    trouble: RefCell<Option<Problem>>,
}

impl KeyHolder {
    /// It blocks, so it is for the start only.
    pub fn open(folder: &mut StateFolder, is_needed: bool) -> Self {
        let holder = Self { file: folder.file(&KEY), key: None.into(), trouble: None.into() };
        holder.record(folder.access(&holder.file, move |file| load(file, is_needed)), is_needed);
        holder
    }

    /// Reads the file again, which the operator may have replaced or removed.
    pub async fn refresh(&self, is_needed: bool) {
        self.record(self.file.access(move |file| load(file, is_needed)).await, is_needed);
    }

    /// A file that has gone bad leaves the key from before in force.
    fn record(&self, outcome: Result<Option<NameKey>>, is_needed: bool) {
        let error = outcome.map(|key| self.key.replace(key)).err();
        let is_damaged = error.as_ref().is_some_and(|it| !it.root_cause().is::<io::Error>() && !it.is::<NotOurs>());
        let trouble = error.map(|error| {
            let effect = if self.key().is_some() { "a restart would lose the names" } else { "no name is claimed" };
            let (path, error) = (self.file.path().display().to_string(), format!("{error:#}"));
            Problem::Name(match is_damaged {
                true => NameFault::KeyDamaged { path, error, effect },
                false => NameFault::KeyInaccessible { path, error, effect },
            })
        });
        if (is_needed || is_damaged)
            && trouble != self.trouble()
            && let Some(trouble) = &trouble
        {
            warn!(target: "names", "{trouble}");
        }
        self.trouble.replace(if is_needed { trouble } else { None });
    }

    pub fn key(&self) -> Option<NameKey> {
        self.key.borrow().clone()
    }

    pub fn trouble(&self) -> Option<Problem> {
        self.trouble.borrow().clone()
    }
}
