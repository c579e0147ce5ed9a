//! `ntkd demo`, as a newcomer runs it.

use std::fs::{self, File};

use ntkd_tests::*;

/// The live processes in the test's pid namespace, but for the test.
fn processes() -> usize {
    let stats = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| {
        entry.file_name().to_str()?.parse::<u32>().ok().filter(|&id| id != std::process::id())?;
        fs::read_to_string(entry.path().join("stat")).ok()
    });
    stats.filter(|stat| !stat.contains(") Z ")).count()
}

#[track_caller]
fn tells_the_whole_story(story: &str) {
    for words in [
        "a packet arrives for all",
        "fd6e:746b:",
        "Cutting the link",
        "Repaired in",
        "goes dead",
        "all 11 reach it through node",
        "moves node",
        ".ntk.internal was 10.",
    ] {
        assert!(story.contains(words), "no {words:?} in:\n{story}");
    }
}

#[test]
fn an_ordinary_user_sees_it_all_with_no_other_program() {
    scenario(&["setpriv", "unshare", "env"], || {
        // The build folder may be closed to other users.
        let net = Net::new(PAIR, Wired, "");
        let copy = net.mesh.folder(0).join("ntkd");
        fs::copy(ntkd(), &copy).unwrap();
        // A test that an ordinary user started has no other user to become, so it goes back to being one.
        let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
        let has_users = tool(&format!("{nobody} env")).output().unwrap().status.success();
        let user = if has_users { nobody } else { "unshare --map-user=1000 --map-group=1000" };
        let story = printed(tool(&format!("{user} env -i")).arg(copy).arg("demo").current_dir("/").output().unwrap());
        tells_the_whole_story(&story);
        assert!(story.contains("network namespace of its own") && story.contains("leaving 0 routes"), "{story}");
        let has_dnsmasq = std::path::Path::new("/usr/sbin/dnsmasq").exists();
        assert!(story.contains(if has_dnsmasq { "finds it as laptop.roof12" } else { "With dnsmasq" }), "{story}");
        assert_eq!(processes(), 0);
    });
}

#[test]
fn an_interrupt_leaves_nothing_behind() {
    scenario(&["env"], || {
        let net = Net::new(PAIR, Wired, "");
        let (story, bare) = (net.mesh.folder(0).join("story"), net.kernel(0));
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        // A shell starts its background jobs with the signal ignored, and they pass that on.
        let mut command = tool("env --default-signal=INT");
        command.arg(ntkd()).arg("demo").stdout(File::create(&story).unwrap());
        let mut demo = net.mesh.spawn(0, &mut command).unwrap();
        until("its daemons run", || processes() > 12);
        demo.signal(Signal::SIGINT).unwrap();
        assert!(!demo.wait().unwrap().success());
        until("they are gone", || processes() == 0);
        assert!(!fs::read_to_string(story).unwrap().contains("All daemons have stopped"));
        assert_eq!((net.kernel(0), fs::read_to_string("/proc/self/mounts").unwrap()), (bare, mounts));
    });
}

#[test]
fn where_namespaces_are_forbidden_it_says_why_and_simulates() {
    scenario(&["unshare", "sh"], || {
        // The limits belong to the new user namespace, and go with it.
        let script =
            "cd /proc/sys/user && echo 0 > max_user_namespaces && echo 0 > max_net_namespaces && exec \"$0\" demo";
        let mut command = tool("unshare --user --map-root-user sh -c");
        let story = printed(command.arg(script).arg(ntkd()).output().unwrap());
        assert!(story.contains("user.max_user_namespaces is 0") && story.contains("simulator"), "{story}");
        tells_the_whole_story(&story);
    });
}
