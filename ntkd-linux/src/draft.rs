//! Replaces a file in one step, by way of a temporary copy. All of this can block.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

/// The next version of a file. It is removed when dropped, unless it has taken the file's place.
pub struct Draft {
    file: File,
    path: PathBuf,
    target: PathBuf,
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

impl Draft {
    pub fn create(target: &Path, is_private: bool) -> io::Result<Self> {
        let (path, mut options) = (with_suffix(target, ".new"), File::options());
        options.write(true).create(true).truncate(true).mode(0o644).custom_flags(libc::O_NOFOLLOW);
        if is_private {
            // One that is left over would keep its mode.
            let _ = fs::remove_file(&path);
            options.create_new(true).mode(0o600);
        }
        // One that is left over may be another user's.
        let file = options
            .open(&path)
            .or_else(|error| fs::remove_file(&path).or(Err(error)).and_then(|()| options.open(&path)))?;
        Ok(Self { file, path, target: target.into() })
    }

    /// With `sync`, a power cut at any moment leaves the old file or the new one.
    pub fn commit(mut self, bytes: &[u8], sync: bool) -> io::Result<()> {
        self.file.write_all(bytes)?;
        if sync {
            self.file.sync_all()?;
        }
        fs::rename(&self.path, &self.target)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
