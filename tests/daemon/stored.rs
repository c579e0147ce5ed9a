//! The files of the state folder: when they are written, and what happens if they cannot be, or are damaged.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use nix::mount::{MsFlags, mount};
use ntkd_tests::*;

use crate::names::await_claim;

const LOSER: &str = "names = 'roof'\nlan = ['guest', 'home']";
const UNSAVED: [&str; 2] = ["cannot store the LANs' numbers", "cannot store which names are lost"];

#[track_caller]
fn reload(net: &Net, toml: &str) {
    net.configure(1, toml);
    printed(net.ntkd(1, "reload"));
}

/// Host 0 holds `roof`. Host 1 has a key, the LAN `home`, and a state folder on a small file system of its own.
fn pair() -> Net {
    let mut net = Net::new(PAIR, Wired, "");
    mount(Some("tmpfs"), &net.state_dir(1), Some("tmpfs"), MsFlags::empty(), Some("size=512k")).unwrap();
    net.seat(&[[1, 2, 1], [1, 2, 2]]);
    for lan in ["home", "guest"] {
        net.run(1, &format!("ip link add name {lan} up type bridge"));
    }
    net.configure(0, "names = 'roof'");
    net.configure(1, "names = 'tower'\nlan = ['home']");
    net.boot();
    await_claim(&net, 0, "held");
    await_claim(&net, 1, "held");
    until("the LAN is stored", || file(&net, "lans").exists());
    net
}

fn file(net: &Net, name: &str) -> PathBuf {
    net.state_dir(1).join(name)
}

fn holds_the_changes(net: &Net) -> bool {
    fs::read_to_string(file(net, "lans")).is_ok_and(|it| it.contains("\n0 home\n") && it.contains("\n1 guest\n"))
        && file(net, "names.lost").exists()
}

fn remount(folder: &Path, flags: MsFlags) {
    mount(None::<&str>, folder, None::<&str>, MsFlags::MS_REMOUNT | flags, None::<&str>).unwrap();
}

/// It changes with any write in the folder, even one that fails.
fn last_write(net: &Net) -> (i64, i64) {
    let folder = fs::metadata(net.state_dir(1)).unwrap();
    (folder.mtime(), folder.mtime_nsec())
}

#[track_caller]
fn await_unsaved(net: &Net, why: &str) {
    until("the status names each file", || UNSAVED.iter().all(|words| net.has_problem(1, words)));
    assert!(net.has_problem(1, why));
}

#[test]
fn what_a_full_folder_refuses_is_a_problem_until_it_is_written() {
    scenario(&["ip"], || {
        let net = pair();
        fs::write(file(&net, "ballast"), vec![1; 1 << 20]).unwrap_err();
        let before = last_write(&net);
        reload(&net, LOSER);
        await_unsaved(&net, "os error 28");
        assert_eq!(last_write(&net), before);
        fs::remove_file(file(&net, "ballast")).unwrap();
        until("all is stored", || holds_the_changes(&net) && !net.has_problem(1, "cannot store"));
        assert_eq!(UNSAVED.map(|words| net.logged(1, words)), [1, 1]);
    });
}

#[test]
fn what_a_read_only_folder_has_refused_is_written_at_the_exit() {
    scenario(&["ip"], || {
        let mut net = pair();
        remount(&net.state_dir(1), MsFlags::MS_RDONLY);
        reload(&net, LOSER);
        await_unsaved(&net, "os error 30");
        remount(&net.state_dir(1), MsFlags::empty());
        net.stop(1);
        assert!(holds_the_changes(&net));
    });
}

#[test]
fn files_that_hang_hold_up_nothing_else() {
    scenario(&["ip", "mkfifo"], || {
        let mut net = pair();
        let before = net.place(1);
        net.stop(1);
        fs::remove_file(file(&net, "lans")).unwrap();
        for name in ["lans", "names.lost"] {
            net.run(1, &format!("mkfifo {}", file(&net, name).display()));
        }
        net.configure(1, LOSER);
        net.boot();
        await_unsaved(&net, "the file system does not answer");
        assert_eq!(net.place(1), before);
        net.stop(1);
        assert_eq!(net.logged(1, "is left unsaved"), 2);
    });
}

#[test]
fn a_file_that_keeps_changing_is_held_back_and_written_at_the_exit() {
    scenario(&["ip"], || {
        let mut net = pair();
        let mut round = 0;
        until("the status says so", || {
            round += 1;
            reload(&net, &format!("lan = ['lan{round}']"));
            net.has_problem(1, "to spare the flash")
        });
        reload(&net, "lan = ['last']");
        net.stop(1);
        assert_eq!(fs::read_to_string(file(&net, "lans")).unwrap(), "version 1\n0 last\n");
    });
}

#[test]
fn damaged_and_empty_files_are_set_aside_and_made_anew() {
    scenario(&["ip"], || {
        let (mut net, names) = (pair(), ["state.json", "lans", "names.lost"]);
        reload(&net, LOSER);
        for (round, is_empty) in [(1, false), (2, true)] {
            until("all is stored", || names.iter().all(|name| file(&net, name).exists()));
            net.stop(1);
            let damaged = names.map(|name| {
                let mut bytes = fs::read(file(&net, name)).unwrap();
                bytes.truncate(if is_empty { 0 } else { bytes.len() - 3 });
                fs::write(file(&net, name), &bytes).unwrap();
                bytes
            });
            net.boot();
            for (name, bytes) in names.into_iter().zip(damaged) {
                until("the log says so", || net.logged(1, &format!("{name} is damaged")) == round);
                assert_eq!(fs::read(file(&net, &format!("{name}.damaged"))).unwrap(), bytes);
            }
        }
    });
}

#[test]
fn reloads_new_interfaces_and_restarts_write_nothing() {
    scenario(&["ip"], || {
        let mut net = pair();
        let journal = net.mesh.folder(1).join("socket.sysctls");
        reload(&net, LOSER);
        until("all is stored", || holds_the_changes(&net));
        net.stop(1);
        let before = last_write(&net);
        for is_killed in [true, false] {
            net.boot();
            await_claim(&net, 1, "lost");
            for lans in ["'home'", "'home', 'guest'", "", "'guest'"] {
                reload(&net, &format!("names = 'roof'\nlan = [{lans}]"));
                net.run(1, "ip link del guest");
                net.run(1, "ip link add name guest up type bridge");
            }
            if is_killed {
                net.kill(1)
            } else {
                net.stop(1)
            }
            assert_eq!(journal.exists(), is_killed);
        }
        assert_eq!(last_write(&net), before);
    });
}

#[test]
fn a_damaged_key_forgets_no_lost_name() {
    scenario(&["ip"], || {
        let mut net = pair();
        reload(&net, LOSER);
        until("all is stored", || holds_the_changes(&net));
        net.stop(1);
        fs::write(file(&net, "names.key"), "").unwrap();
        net.boot();
        until("the status says so", || net.has_problem(1, "cannot use the key file"));
        net.stop(1);
        assert!(holds_the_changes(&net));
    });
}
