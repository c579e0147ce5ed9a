//! The key file of a closed mesh: one or two lines of 64 hexadecimal digits. No message here repeats its contents.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use qspn_core::wire::Keyring;

use super::{layers::read_text, service::ServiceUser};
use crate::{log::plain, stdout};

#[derive(Clone, Debug)]
pub struct KeyFile {
    pub path: PathBuf,
    pub keys: Keyring,
    /// Someone besides its owner and the daemon's own group can read it.
    pub is_exposed: bool,
}

fn key(line: &str) -> Option<[u8; 32]> {
    let digits: Vec<_> = line.chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    let (pairs, []) = digits.as_chunks() else { return None };
    Vec::from_iter(pairs.iter().map(|[high, low]| (high << 4 | low) as u8)).try_into().ok()
}

fn parse_keys(text: &str) -> Result<Vec<[u8; 32]>> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()).zip(1..);
    let keys = lines.filter(|(line, _)| !line.is_empty()).map(|(line, number)| {
        key(line)
            .with_context(|| format!("line {number} is not a key of 64 hexadecimal digits: `ntkd keygen` makes one"))
    });
    let keys: Vec<_> = keys.collect::<Result<_>>()?;
    ensure!(!keys.is_empty(), "it holds no key: `ntkd keygen` makes one");
    Ok(keys)
}

fn keyring(keys: Vec<[u8; 32]>) -> Result<Keyring> {
    Keyring::new(keys).context("it holds more than two keys: remove the oldest")
}

/// At least one. The key for names is kept in the same form.
pub fn read_keys(path: &Path) -> Result<Vec<[u8; 32]>> {
    parse_keys(&read_text(path)?)
}

/// A random key, as a line of a key file.
pub fn new_key_line() -> Result<String> {
    let mut key = [0; 32];
    getrandom::fill(&mut key).map_err(anyhow::Error::msg).context("cannot get random numbers")?;
    Ok(key.map(|byte| format!("{byte:02x}")).concat() + "\n")
}

impl KeyFile {
    pub(super) fn read(path: &str) -> Result<Self> {
        let keys = match read_keys(Path::new(path)).and_then(keyring) {
            Err(error) if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::PermissionDenied) => {
                bail!(
                    "cannot use {path}: {error}: use sudo, or give it to the daemon's user, as with `chown ntkd {path}`"
                )
            }
            keys => keys.with_context(|| format!("cannot use {path}"))?,
        };
        let (file, own_group) = (fs::metadata(path)?, fs::metadata("/proc/self").map(|own| own.gid()).ok());
        let is_daemons = |group| Some(group) == own_group || ServiceUser::find().is_some_and(|user| user.gid == group);
        let is_exposed = file.mode() & 0o004 != 0 || (file.mode() & 0o040 != 0 && !is_daemons(file.gid()));
        Ok(Self { path: path.into(), keys, is_exposed })
    }
}

/// Writes a new key to a new file that only its owner can read, or to standard output. Root gives the file to the
/// service's user, and not to its group, whose members are meant to use the control socket.
pub fn generate(path: Option<&Path>) -> Result<()> {
    let line = new_key_line()?;
    let Some(path) = path else { return stdout::print(&line) };
    let name = path.display();
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    let exists = file.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists);
    ensure!(!exists, "{name} exists and is left as it is: to add a second key, run `ntkd keygen >> {name}`");
    if let Some(folder) = path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        let is_missing = file.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        ensure!(!is_missing, "cannot write {name}: make the folder {} first", folder.display());
    }
    let written =
        file.and_then(|mut file| file.write_all(line.as_bytes()).and_then(|()| file.sync_all()).map(|()| file));
    let file = written.with_context(|| format!("cannot write {name}"))?;
    if let Some(user) = ServiceUser::find() {
        // If this fails, the warning below has the cure.
        let _ = fchown(&file, Some(user.uid), Some(user.gid));
        if let Some(obstacle) = user.obstacle(&std::path::absolute(path)?) {
            let _ = writeln!(io::stderr(), "ntkd: the key is made, but {}", plain(&obstacle));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Keyring> {
        keyring(parse_keys(text)?)
    }

    #[test]
    fn one_or_two_keys_may_stand_among_comments() {
        let (old, new) = ("0a".repeat(32), "FF".repeat(32));
        let keys = parse(&format!("# ours\n\n  {old}  # since May\n{new}")).unwrap();
        assert_eq!(Some(keys), Keyring::new(vec![[0x0a; 32], [0xff; 32]]));
        assert!(parse(&format!("{old}\n{new}\n{old}")).unwrap_err().to_string().contains("more than two"));
        assert!(parse("# nothing\n").unwrap_err().to_string().contains("no key"));
    }

    #[test]
    fn a_broken_key_is_named_by_its_line_alone() {
        for broken in ["c0".repeat(31), "c0".repeat(32) + "1", "c0".repeat(31) + "+1", "c0".repeat(31) + "é"] {
            let message = parse(&format!("\n{broken}")).unwrap_err().to_string();
            assert!(message.starts_with("line 2 ") && !message.contains("c0"), "{message}");
        }
    }
}
