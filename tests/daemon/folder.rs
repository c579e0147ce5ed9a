//! An empty folder to run a command in, for those that need no namespaces.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use ntkd_tests::{build, ntkd};

pub struct Folder(PathBuf);

impl Folder {
    /// Tests run at once, so each needs a name of its own.
    pub fn new(name: &str) -> Self {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let _ = fs::remove_dir_all(&path);
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn ntkd(&self, words: &str) -> Output {
        build();
        Command::new(ntkd()).current_dir(&self.0).args(words.split(' ')).output().unwrap()
    }

    pub fn write(&self, file: &str, text: &str) {
        fs::write(self.0.join(file), text).unwrap();
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.join(file)).unwrap()
    }
}
