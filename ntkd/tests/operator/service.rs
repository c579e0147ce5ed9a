//! The daemon as the packaged systemd unit runs it.

use std::{
    fs,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            fs::{MetadataExt, PermissionsExt, chown},
            net::{SocketAddr, UnixDatagram},
        },
    },
    process::Command,
};

use nix::mount::{MsFlags, mount};
use qspn_lab::mesh::{Mesh, isolated};

use crate::node::{ALL_INTERFACES, Node, PATIENCE, failure, line, ntkd, printed, until_delivered};

fn service_manager(mesh: &Mesh, address: &SocketAddr) -> UnixDatagram {
    let manager = mesh.inside(0, || UnixDatagram::bind_addr(address)).unwrap().unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    manager
}

#[track_caller]
fn assert_hears(manager: &UnixDatagram, states: &[&str]) {
    for state in states {
        let mut buffer = [0; 64];
        let length = manager.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], state.as_bytes());
    }
}

#[test]
fn the_service_manager_hears_of_each_phase() {
    isolated(|| {
        let mesh = line(2);
        let path = mesh.folder(0).join("notify");
        let addresses = [SocketAddr::from_pathname(&path), SocketAddr::from_abstract_name("notify")];
        for (address, name) in addresses.into_iter().zip([path.to_str().unwrap(), "@notify"]) {
            let manager = service_manager(&mesh, &address.unwrap());
            let mut command = ntkd(&[]);
            command.env("NOTIFY_SOCKET", name);
            let mut node = Node::start_by(command, &mesh, 0, ALL_INTERFACES);
            printed(node.ask(&["reload"]));
            assert!(node.process.terminate(PATIENCE).unwrap().success());
            assert_hears(&manager, &["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]);
        }
    });
}

#[test]
fn the_watchdog_is_fed_again_and_again() {
    isolated(|| {
        let (mesh, address) = (line(2), SocketAddr::from_abstract_name("notify").unwrap());
        let manager = service_manager(&mesh, &address);
        let mut command = ntkd(&[]);
        command.env("NOTIFY_SOCKET", "@notify").env("WATCHDOG_USEC", "400000");
        let _node = Node::start_by(command, &mesh, 0, ALL_INTERFACES);
        assert_hears(&manager, &["READY=1", "WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"]);
    });
}

#[test]
fn bad_settings_have_an_exit_code_of_their_own_only_on_request() {
    let code = |flags: &[&str]| ntkd(&["run", "--config", "/dev/null"]).args(flags).output().unwrap().status.code();
    assert_eq!([code(&[]), code(&["--sysexits"])], [Some(1), Some(78)]);
}

fn has_one_user() -> bool {
    fs::read_to_string("/proc/self/uid_map").unwrap().trim_end().ends_with(" 1")
}

#[test]
fn roots_key_is_the_services_and_check_knows_what_that_cannot_read() {
    isolated(|| {
        if has_one_user() {
            return qspn_lab::mesh::skip("this namespace has no second user, so nothing can be given to one");
        }
        // The test has its own mounts, so this /etc is nobody else's.
        mount(Some("tmpfs"), "/etc", Some("tmpfs"), MsFlags::empty(), Some("mode=755")).unwrap();
        let chmod = |path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        let (folder, config, key) = ("/etc/ntkd", "/etc/ntkd/ntkd.toml", "/etc/ntkd/key");
        fs::write("/etc/passwd", "ntkd:x:901:902::/var/lib/ntkd:/bin/false\n").unwrap();
        assert!(failure(ntkd(&["keygen", key]).output().unwrap()).contains("make the folder /etc/ntkd first"));
        fs::create_dir(folder).unwrap();
        fs::write(config, format!("interfaces = 'eth0'\nkey_file = '{key}'")).unwrap();
        chmod(folder, 0o755);
        chmod(config, 0o644);
        printed(ntkd(&["keygen", key]).output().unwrap());
        let made = fs::metadata(key).unwrap();
        assert_eq!((made.uid(), made.mode() & 0o777), (901, 0o600));
        let check = || ntkd(&["check"]).output().unwrap();
        assert!(!printed(check()).contains('#'));

        chown(key, Some(0), Some(902)).unwrap();
        assert!(failure(check()).contains("run `chown ntkd /etc/ntkd/key`"));
        chmod(key, 0o640);
        assert!(!printed(check()).contains('#'));
        chmod(config, 0o600);
        assert!(failure(check()).contains("cannot read /etc/ntkd/ntkd.toml"));
        chmod(config, 0o644);
        chmod(folder, 0o700);
        assert!(failure(check()).contains("run `chmod o+x /etc/ntkd`"));
        chmod(folder, 0o755);

        fs::copy(key, "/etc/by-hand").unwrap();
        let listing = printed(ntkd(&["check", "--key-file", "/etc/by-hand"]).output().unwrap());
        assert!(listing.contains("# the systemd service, which runs as the user ntkd, cannot read"), "{listing}");
    });
}

#[test]
#[cfg(all(feature = "udp", feature = "raw"))]
fn a_raw_interface_without_its_capability_stops_no_other() {
    isolated(|| {
        let mesh = line(3);
        let _end = Node::start(&mesh, 0, &format!("{ALL_INTERFACES}internal_addresses = true"));
        let middle = unprivileged(&mesh, 1, "CAP_NET_ADMIN", "[[interface]]\nname = 'mesh1'\ntransport = 'raw'");
        middle.until_problem("CAP_NET_RAW");
        crate::node::until("the other link is used", || middle.json(&["status"])["neighbours"] == 1);
    });
}

/// Runs the daemon with these capabilities alone, written as systemd writes them.
fn unprivileged(mesh: &Mesh, host: usize, capabilities: &str, settings: &str) -> Node {
    // The build folder may be closed to other users.
    let binary = mesh.folder(host).join("ntkd");
    fs::copy(env!("CARGO_BIN_EXE_ntkd"), &binary).unwrap();
    fs::set_permissions(mesh.folder(host), fs::Permissions::from_mode(0o777)).unwrap();
    let list = format!("-all,{}", capabilities.to_lowercase().replace("cap_", "+").replace(' ', ","));
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set", "--inh-caps", "--ambient-caps"].map(|set| format!("{set}={list}")));
    // A user namespace of ours has just one user. Its root is no real one, and can do without root's privileges.
    let nobody = ["--reuid=65534", "--regid=65534", "--clear-groups"];
    command.args(if has_one_user() { &["--securebits=+noroot"][..] } else { &nobody });
    command.arg("--no-new-privs").arg(binary);
    Node::start_by(command, mesh, host, &format!("{ALL_INTERFACES}internal_addresses = true\n{settings}"))
}

fn units_capabilities() -> &'static str {
    let unit = include_str!("../../../pkg/ntkd.service");
    unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap()
}

#[test]
#[cfg(feature = "names")]
fn the_units_capabilities_open_port_53() {
    isolated(|| {
        let (mesh, settings) = (line(2), "names = 'roof'\ndns = '127.0.0.1'");
        let _unit = unprivileged(&mesh, 0, units_capabilities(), settings);
        unprivileged(&mesh, 1, "CAP_NET_ADMIN CAP_NET_RAW", settings).until_problem("grant CAP_NET_BIND_SERVICE");
        let connect = || std::net::TcpStream::connect("127.0.0.1:53");
        crate::node::until("the port is open", || mesh.inside(0, connect).unwrap().is_ok());
    });
}

#[test]
fn the_units_capabilities_are_enough() {
    isolated(|| {
        let udp = cfg!(feature = "udp").then_some(("CAP_NET_ADMIN", "udp", "1000"));
        let raw = cfg!(feature = "raw").then_some((units_capabilities(), "raw", "3400"));
        for (capabilities, transport, mask) in udp.into_iter().chain(raw) {
            let (mesh, settings) = (line(3), format!("transport = '{transport}'"));
            let mut nodes = [0, 1, 2].map(|host| unprivileged(&mesh, host, capabilities, &settings));
            // The hosts start with forwarding off and rp_filter on, so this takes the sysctls too.
            until_delivered(&mesh, 0, 2);
            let status = fs::read_to_string(format!("/proc/{}/status", nodes[1].process.id())).unwrap();
            assert!(status.contains(&format!("CapEff:\t{mask:0>16}")), "{status}");
            assert!(nodes[1].process.terminate(PATIENCE).unwrap().success());
            assert!(!nodes[1].log().contains("cannot"));
            assert_eq!(mesh.leftovers(1).unwrap().total(), 0);
            assert_eq!(mesh.inside(1, || fs::read_to_string("/proc/sys/net/ipv4/ip_forward")).unwrap().unwrap(), "0\n");
        }
    });
}
