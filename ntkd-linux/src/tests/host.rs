//! Privileges and sysctls.

use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};

use super::*;
use crate::check_capability;

/// Every setting that the daemon could change, directly or not.
fn all_settings() -> Vec<String> {
    let mut paths = vec!["ipv4/fib_multipath_hash_policy".to_owned(), "ipv6/fib_multipath_hash_policy".to_owned()];
    for name in ["all", "default", "lo", "mesh0", "mesh1", "uplink"] {
        let ipv4 = ["forwarding", "rp_filter", "send_redirects", "accept_redirects"];
        paths.extend(ipv4.map(|setting| format!("ipv4/conf/{name}/{setting}")));
        paths.extend(["forwarding", "accept_ra"].map(|setting| format!("ipv6/conf/{name}/{setting}")));
    }
    paths.iter().map(|path| format!("{path} {}", sysctl(path))).collect()
}

#[test]
fn sysctls_come_back_even_after_a_kill() {
    on_a_host(|mesh| {
        ip("link add uplink up type veth peer name modem");
        ip("route add default via fe80::1 dev uplink proto ra");
        set_sysctl("ipv4/conf/uplink/rp_filter", "0");
        set_sysctl("ipv4/conf/mesh1/rp_filter", "0");
        set_sysctl("ipv4/conf/uplink/forwarding", "1");
        set_sysctl("ipv4/conf/all/accept_redirects", "0");
        let original = all_settings();

        let mut killed = open(mesh, 0);
        let tuned = all_settings();
        for expected in [
            "ipv4/conf/all/forwarding 1",
            "ipv6/conf/all/forwarding 1",
            "ipv4/fib_multipath_hash_policy 1",
            "ipv6/fib_multipath_hash_policy 1",
            "ipv4/conf/all/rp_filter 0",
            "ipv4/conf/mesh1/rp_filter 0",
            "ipv4/conf/mesh0/send_redirects 0",
            "ipv4/conf/uplink/rp_filter 1",
            "ipv6/conf/uplink/accept_ra 2",
        ] {
            assert!(tuned.iter().any(|line| line == expected), "{expected}");
        }
        settle(&mut killed);
        set_sysctl("ipv4/conf/mesh0/rp_filter", "2");
        assert_eq!((settle(&mut killed), all_settings()), (1, tuned));
        drop(killed);

        let journal = mesh.folder(0).join("sysctls");
        let written = || std::os::unix::fs::MetadataExt::ino(&fs::metadata(&journal).unwrap());
        let first = written();
        let kernel = open(mesh, 0);
        assert_eq!(written(), first, "a restart has nothing to write");
        kernel.close();
        assert_eq!(all_settings(), original);
        assert!(!journal.exists());
    });
}

#[test]
fn all_but_mesh_interfaces_go_on_taking_advertisements() {
    on_a_host(|mesh| {
        let add = |name: &str| ip(&format!("link add {name} type bridge"));
        let names = ["default", "mesh0", "early", "off", "always", "late", "managed", "unseen"];
        let values = || names.map(|name| sysctl(&format!("ipv6/conf/{name}/accept_ra"))).concat();
        for (name, value) in [("early", "1"), ("off", "0"), ("always", "2")] {
            add(name);
            set_sysctl(&format!("ipv6/conf/{name}/accept_ra"), value);
        }
        let mut killed = open(mesh, 0);
        add("late");
        add("managed");
        settle(&mut killed);
        set_sysctl("ipv6/conf/managed/accept_ra", "0");
        drop(killed);
        add("unseen");
        let kernel = open(mesh, 0);
        assert_eq!(values(), "21202202");
        kernel.close();
        assert_eq!(values(), "11102101");

        set_sysctl("ipv6/conf/all/forwarding", "1");
        let _kernel = open(mesh, 0);
        assert_eq!(values(), "11102101", "a host that was a router already keeps its choice");
    });
}

#[test]
fn a_journal_of_another_boot_is_ignored() {
    on_a_host(|mesh| {
        fs::write(mesh.folder(0).join("sysctls"), "1 another-boot 7\nipv4/ip_forward 1\n").unwrap();
        open(mesh, 0).close();
        assert_eq!(sysctl("ipv4/ip_forward"), "0");
    });
}

#[test]
fn an_old_journal_is_removed_only_once_the_new_one_has_its_entries() {
    on_a_host(|mesh| {
        drop(open(mesh, 0));
        let [old, folder, new] = ["sysctls", "run", "run/journal"].map(|name| mesh.folder(0).join(name));
        let upgraded =
            || Kernel::open(KernelOptions { journal: new.clone(), old_journal: Some(old.clone()), ..options(mesh, 0) });
        let mut killed = upgraded().unwrap();
        assert!(old.exists());
        fs::create_dir(folder).unwrap();
        killed.attach(PortId(0), mesh.index(0, "mesh0").unwrap());
        assert!(new.exists() && !old.exists());
        drop(killed);
        upgraded().unwrap().close();
        assert_eq!(sysctl("ipv4/ip_forward"), "0");

        fs::write(&old, "1 another-boot 7\nipv4/ip_forward 1\n").unwrap();
        let kernel = upgraded().unwrap();
        assert!(!old.exists());
        kernel.close();
        assert_eq!(sysctl("ipv4/ip_forward"), "0");
    });
}

#[test]
fn a_damaged_journal_costs_a_warning() {
    on_a_host(|mesh| {
        for damaged in [&b""[..], b"\0\xff\0", b"1 boot 7\nipv4/ip_for"] {
            fs::write(mesh.folder(0).join("sysctls"), damaged).unwrap();
            let lines = warnings(|| open(mesh, 0).close());
            assert!(matches!(&lines[..], [line] if line.contains("is damaged")), "{lines:?}");
        }
    });
}

#[test]
fn read_only_sysctls_or_state_cost_one_warning_each() {
    on_a_host(|mesh| {
        let lines = warnings(|| {
            let mut kernel =
                Kernel::open(KernelOptions { journal: mesh.folder(0).join("absent/sysctls"), ..options(mesh, 0) })
                    .unwrap();
            kernel.attach(PortId(0), 2);
            kernel.close();
        });
        assert!(matches!(&lines[..], [line] if line.contains("absent")), "{lines:?}");
        assert_eq!(sysctl("ipv4/ip_forward"), "0");

        let bind = |flags| mount(Some("/proc/sys"), "/proc/sys", None::<&str>, MsFlags::MS_BIND | flags, None::<&str>);
        bind(MsFlags::empty()).unwrap();
        bind(MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY | MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC)
            .unwrap();
        let lines = warnings(|| {
            let mut kernel = open(mesh, 0);
            kernel.apply(full_state());
            assert_eq!((settle(&mut kernel), kernel.refused()), (0, 0));
            assert!(has_problem(&kernel, "set /proc/sys/net/ipv4/conf/mesh0/forwarding to 1"));
            kernel.close();
        });
        assert!(matches!(&lines[..], [line] if line.contains("/proc/sys/net")), "{lines:?}");
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers::default());
    });
}

#[test]
fn the_loopback_is_brought_up() {
    on_a_host(|mesh| {
        let options = options(mesh, 0);
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let mut kernel = Kernel::open(options).unwrap();
        kernel.apply(vec![addresses(&["10.0.0.1", "fd6e:746b::1"], &[])]);
        settle(&mut kernel);
        assert!(ip("route get fd6e:746b::1").starts_with("local") && ip("route get 10.0.0.1").starts_with("local"));
    });
}

#[test]
fn a_missing_capability_and_unsafe_marks_are_named() {
    on_a_host(|mesh| {
        check_capability().unwrap();
        // Capabilities belong to a thread.
        let verdict = thread::spawn(|| {
            let mut sets = rustix::thread::capabilities(None).unwrap();
            sets.effective.remove(rustix::thread::CapabilitySet::NET_ADMIN);
            rustix::thread::set_capabilities(None, sets).unwrap();
            check_capability()
        });
        assert!(verdict.join().unwrap().unwrap_err().to_string().contains("CAP_NET_ADMIN"));
        assert!(Kernel::open(KernelOptions { protocol: 3, ..options(mesh, 0) }).is_err());
        assert!(Kernel::open(KernelOptions { metric: 0, ..options(mesh, 0) }).is_err());
        assert_eq!(sysctl("ipv4/ip_forward"), "0");
    });
}

#[test]
fn a_speed_that_may_not_hold_for_a_neighbour_is_unknown() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        ip("link add far up type vxlan id 1 dev mesh0 dstport 4789");
        ip("link add lan up type bridge");
        ip("link set mesh1 master lan");
        ip("link add guest link lan up type macvlan");
        let mut speeds = || {
            kernel.on_readable();
            let speed = |name| kernel.interfaces().find(|it| it.name == name && it.running).map(|it| it.speed_mbit);
            ["mesh0", "far", "lan", "guest"].map(speed)
        };
        let (fast, unknown) = (Some(Some(10_000)), Some(None));
        eventually(|| speeds()[..3] == [fast, unknown, fast]);
        ip("link set far master lan");
        eventually(|| speeds() == [fast, unknown, unknown, unknown]);
    });
}
