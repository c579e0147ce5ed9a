//! Which `ntkd` is under test.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

const BINARY: &str = "E2E_NTKD";

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Such as `target/debug`.
fn profile_folder() -> PathBuf {
    env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
}

pub fn ntkd() -> PathBuf {
    env::var_os(BINARY).map_or_else(|| profile_folder().join("ntkd"), |path| workspace().join(path))
}

/// What the daemons use unless a test says otherwise.
pub fn transport() -> String {
    env::var("E2E_TRANSPORT").unwrap_or("udp".into())
}

/// Brings the binary up to date, since cargo builds no other package's binary for a test.
pub fn build() {
    static FAILURE: OnceLock<Option<String>> = OnceLock::new();
    if env::var_os(BINARY).is_some() {
        return;
    }
    let failure = FAILURE.get_or_init(|| {
        let folder = profile_folder();
        let profile = folder.file_name().filter(|name| *name != "debug").unwrap_or("dev".as_ref());
        let mut cargo = Command::new(env!("CARGO"));
        // By way of its own tests, which gives the features of `cargo test --workspace`, so nothing is built twice.
        cargo.current_dir(workspace()).args(["test", "--workspace", "--no-run", "--test", "operator", "--profile"]);
        cargo.arg(profile);
        let output = cargo.arg("--target-dir").arg(folder.parent().unwrap()).output().expect("cargo runs");
        (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).into())
    });
    if let Some(errors) = failure {
        panic!("cannot build ntkd:\n{errors}");
    }
}
