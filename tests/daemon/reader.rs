//! Types the guide's commands on a host, as a reader would.
//!
//! The host's own folders stand for /etc/ntkd and /var/lib/ntkd. There is no systemd here, so the lines that start and
//! stop the daemon go to the harness, with the signals of pkg/ntkd.service.

use std::{fs, os::unix::fs::symlink, path::PathBuf, process::Output};

use ntkd_tests::*;

use crate::{guide::Commands, manual::shell};

/// The host's /etc/ntkd. The first call moves its configuration there.
pub fn settings_folder(net: &Net, host: usize) -> PathBuf {
    let (folder, file) = (net.mesh.folder(host).join("etc"), net.mesh.folder(host).join("ntkd.toml"));
    if !folder.exists() {
        fs::create_dir(&folder).unwrap();
        fs::rename(&file, folder.join("ntkd.toml")).unwrap();
        symlink(folder.join("ntkd.toml"), file).unwrap();
    }
    folder
}

fn with_own_paths(net: &Net, host: usize, text: &str) -> String {
    let text = text.replace("/etc/ntkd", settings_folder(net, host).to_str().unwrap());
    text.replace("/var/lib/ntkd", net.state_dir(host).to_str().unwrap())
}

pub fn add_settings(net: &Net, host: usize, toml: &str) {
    let file = settings_folder(net, host).join("ntkd.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap() + &with_own_paths(net, host, toml)).unwrap();
}

fn run(net: &Net, host: usize, script: &str) -> Output {
    // Only `check` reads the configuration, and no variable can name that file.
    let function = r#"ntkd() { [ "$1" != check ] || set -- "$@" --config ntkd.toml; "$PROGRAM" "$@"; }"#;
    let mut command = shell(net, host, &format!("{function}\n{}", with_own_paths(net, host, script)));
    command.current_dir(net.mesh.folder(host)).env("PROGRAM", ntkd()).env("NTKD_SOCKET", net.socket(host));
    net.mesh.inside(host, || command.output()).unwrap().unwrap()
}

fn is_running(net: &Net, host: usize) -> bool {
    net.ntkd(host, "status").status.success()
}

fn start(net: &mut Net, host: usize, words: &str) {
    net.start_with(host, words);
    until("the daemon answers", || is_running(net, host));
}

/// Runs the block once, line by line, and gives what it printed. Each line has to succeed.
#[track_caller]
pub fn follow(net: &mut Net, host: usize, commands: Commands) -> String {
    let mut text = String::new();
    for line in commands.text().lines() {
        match Vec::from_iter(line.split_whitespace())[..] {
            ["ntkd", "run", ref words @ ..] => start(net, host, &words.join(" ")),
            ["systemctl", "start", "ntkd"] | ["systemctl", "enable", "--now", "ntkd"] => start(net, host, ""),
            ["systemctl", "restart", "ntkd"] => {
                net.signal(host, Signal::SIGUSR2);
                net.await_exit(host);
                start(net, host, "");
            }
            ["systemctl", "stop", "ntkd"] if is_running(net, host) => net.stop(host),
            ["systemctl", "stop", "ntkd"] => {}
            ["systemctl", ..] => panic!("nothing stands in for `{line}`"),
            _ => text += &printed(run(net, host, line)),
        }
    }
    text
}

/// Runs the block until it succeeds and prints all these parts. In both, one space stands for any white space.
#[track_caller]
pub fn await_output(net: &Net, host: usize, commands: Commands, parts: &[&str]) {
    let script = commands.text();
    assert!(!script.contains("systemctl") && !script.contains("ntkd run"), "{commands} is for `follow`");
    until(&format!("{commands} prints {parts:?}"), || {
        let output = run(net, host, &script);
        let text = String::from_utf8_lossy(&output.stdout);
        eprintln!("{text}{}", String::from_utf8_lossy(&output.stderr));
        let text = Vec::from_iter(text.split_whitespace()).join(" ");
        output.status.success() && parts.iter().all(|part| text.contains(part))
    });
}
