//! Scripts, servers and clients on a host, for the tests that set routers up as the manual does.

use std::{
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    process::Command,
};

use ntkd_tests::*;
use qspn_lab::mesh::Process;

/// In place of udhcpc's own script, which would write this machine's resolv.conf.
const CLIENT_SCRIPT: &str = r#"#!/bin/sh
[ "$1" = bound ] || exit 0
ip -4 address flush dev "$interface"
ip address add "$ip/$mask" dev "$interface"
ip route add default via "$router"
"#;

/// Writes a file in the host's folder, which may be run.
pub fn write(net: &Net, host: usize, name: &str, text: &str) -> PathBuf {
    let path = net.mesh.folder(host).join(name);
    fs::write(&path, text).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    path
}

/// A shell that finds the programs in the host's folder first.
pub fn shell(net: &Net, host: usize, script: &str) -> Command {
    let mut command = tool("sh -ec");
    command.arg(script).env("PATH", format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", net.mesh.folder(host).display()));
    command
}

#[track_caller]
pub fn run_script(net: &Net, host: usize, script: &str) {
    printed(net.mesh.inside(host, || shell(net, host, script).output()).unwrap().unwrap());
}

/// Starts a program whose messages join those of the host's daemon.
pub fn serve(net: &Net, host: usize, command: &mut Command) -> Process {
    let log = File::options().create(true).append(true).open(net.mesh.folder(host).join("log")).unwrap();
    net.mesh.spawn(host, command.stderr(log)).unwrap()
}

/// Starts udhcpc with these further flags. It ends once the client has a lease.
pub fn request_lease(net: &Net, client: usize, flags: &str) -> Process {
    let script = write(net, client, "script", CLIENT_SCRIPT);
    let line = format!("exec udhcpc -f -q -i mesh0 -t 0 -T 1 {flags} -s {}", script.display());
    serve(net, client, &mut shell(net, client, &line))
}

/// Gives an interface the name that it has on the page.
pub fn rename(net: &Net, host: usize, old: &str, new: &str) {
    run_script(net, host, &format!("ip link set {old} down; ip link set {old} name {new}; ip link set {new} up"));
}

/// Whether a ping is answered, which takes a way there and a way back.
pub fn pings(net: &Net, host: usize, words: &str) -> bool {
    let mut ping = tool(&format!("ping -n -c 1 -W 0.3 {words}"));
    net.mesh.inside(host, || ping.output()).unwrap().unwrap().status.success()
}

#[track_caller]
pub fn await_ping(net: &Net, host: usize, words: &str) {
    until(&format!("host {host} gets an answer to `ping {words}`"), || pings(net, host, words));
}
