//! `ntkd check`, which needs no daemon.

use std::{
    io::Write,
    process::{Command, Output, Stdio},
};

use crate::node::{failure, ntkd, printed};

pub fn check(mut command: Command, file: impl AsRef<[u8]>) -> Output {
    command.args(["--config", "/dev/stdin"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(file.as_ref()).unwrap();
    child.wait_with_output().unwrap()
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let mut command = ntkd(&["check", "--max-paths", "3"]);
    command.envs([("NTKD_MAX_PATHS", "2"), ("NTKD_LOG_LEVEL", "warn")]);
    let listing = printed(check(command, "interfaces = 'eth0'\nmax_paths = 1\nlog_level = 'debug'\nport = 7"));
    for line in ["max_paths = 3", "log_level = \"warn\"", "port = 7", "route_metric = 2000", "metrics = \"off\""] {
        assert!(listing.lines().any(|listed| listed == line), "{line} is not in {listing}");
    }
}

#[test]
fn bridge_time_is_read_as_people_write_it() {
    let listed = |command, file: &str| {
        let listing = printed(check(command, file));
        listing.lines().find_map(|line| line.strip_prefix("bridge_time = ")).unwrap().replace('"', "")
    };
    let with = |value| format!("bridge_time = {value}");
    for (value, meant) in [
        ("'1w'", "7d"),
        ("'2 Weeks'", "14d"),
        ("'1.5d'", "36h"),
        ("'90m'", "90min"),
        ("'1500ms'", "1.5s"),
        ("'3650d'", "3650d"),
        ("0", "off"),
        ("'0s'", "off"),
        ("'off'", "off"),
        ("false", "off"),
    ] {
        assert_eq!(listed(ntkd(&["check", "eth0"]), &with(value)), meant, "{value}");
    }
    for value in ["7", "true", "'-1d'", "'5ms'", "'3651d'", "'1e300w'", "inf", "'1d12h'", "'forever'", "'1M'"] {
        let error = failure(check(ntkd(&["check", "eth0"]), with(value)));
        assert!(error.contains("bridge_time: ") && error.contains("such as 90min, 36h, 7d or 2w, or off"), "{error}");
    }
    let mut command = ntkd(&["check", "eth0"]);
    command.env("NTKD_BRIDGE_TIME", "2d");
    assert_eq!(listed(command, ""), "2d");
    assert_eq!(listed(ntkd(&["check", "eth0", "--bridge-time", "3h"]), ""), "3h");
}

#[test]
fn interfaces_may_have_commas_between_them() {
    let listing = printed(check(ntkd(&["check", "eth1,eth2,", "wlan0, wg*"]), ""));
    assert!(listing.starts_with("interfaces = [\"eth1\", \"eth2\", \"wlan0\", \"wg*\"]\n"), "{listing}");
    assert!(failure(check(ntkd(&["check", ","]), "interfaces = 'eth0'")).contains("name is empty"));
}

#[test]
fn a_mistake_is_named_with_its_place_and_its_cure() {
    for (file, words) in [
        ("log_formt = 'json'", "/dev/stdin: log_formt: there is no such setting: did you mean log_format?"),
        ("log_format = 'jsn'", "did you mean \"json\"?"),
        ("metrics = 9276", "metrics: \"9276\" is not an address and a port: write 127.0.0.1:PORT"),
        ("[[interface]]\nname = 'eth0'\nbandwidth = 10", "interface 1: bandwidth: \"10\" has no unit"),
        (
            "[[interface]]\nname = 'eth0'\nmetrics = 'off'",
            "interface 1: metrics: this setting is a general one: move it up",
        ),
        ("[[interface]]\nname = 'eth0'\ninterfaces = 'eth1'", "interfaces: this setting is a general one: move it up"),
        ("[[interface]]\nname = 'eth0'\nkey_fil = 'off'", "did you mean key_file? That is a general one: move it up"),
        ("[[interface]]\nname = 'eth0'\nprot = 7", "did you mean port?\n"),
        ("peers = '192.0.2.1'", "peers: this setting belongs to one interface"),
        ("port\u{a0}= 7", "the line has U+00A0"),
        ("\nlevels = [", "line 2"),
        (include_str!("../../../pkg/ntkd.toml"), "no interface given"),
    ] {
        let error = failure(check(ntkd(&["check"]), file));
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_file_saved_on_windows_reads_like_a_clean_one() {
    let clean = "# Café\nport = 7\n[[interface]]\nname = 'eth0'\nbandwidth = '1500kbit'\n";
    let expected = printed(check(ntkd(&["check"]), clean));
    assert!(expected.ends_with("port = 7\nbandwidth = \"1500kbit\"\n"), "{expected}");
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let wide = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = clean.chars().map(|character| character as u8).collect();
    for file in [marked.into_bytes(), wide, latin, format!("{clean}\x1a").into_bytes()] {
        assert_eq!(printed(check(ntkd(&["check"]), file)), expected);
    }
    let error = failure(check(ntkd(&["check", "eth0"]), b"\nstate_dir = 'caf\xe9'"));
    assert!(error.contains("state_dir") && error.contains("save the file as UTF-8"), "{error}");
}
