//! `ntkd lab`, driven by a script.

use std::{
    fs,
    io::Write,
    process::{Command, Output, Stdio},
};

use qspn_lab::mesh::isolated;

use crate::node::{failure, line, ntkd, printed};

fn lab(arguments: &[&str], script: &str) -> Output {
    follow(ntkd(&["lab"]).args(arguments), script)
}

fn follow(command: &mut Command, script: &str) -> Output {
    command.env("PATH", "/usr/bin:/bin");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    child.wait_with_output().unwrap()
}

#[test]
fn a_script_cuts_a_link_and_runs_commands_on_nodes() {
    isolated(|| {
        // For a folder that goes with the test.
        let scratch = line(1);
        let file = scratch.folder(0).join("triangle.csv");
        fs::write(&file, "source,target\nroof,mast\nmast,Old Town\nOld Town,roof\n").unwrap();
        let script = "wait\ntrace roof mast\n# a comment\ncut mast roof\nwait\ntrace roof mast\nlinks\n\
                      on roof timeout 60 sh -c 'until ntkd neighbours | grep -q silent; do sleep 0.2; done'\n\
                      on \"Old Town\" cat; ntkd route @roof\nrestore roof mast\nnodes\nlog roof\nquit\nnot read\n";
        let output = printed(lab(&[file.to_str().unwrap(), "--levels", "4,8", "--ipv4-prefix", "off"], script));
        for words in ["\nroof > mast\n", "\nroof > Old Town > mast\n", "  cut\n", " is node ", "is down: silent"] {
            assert!(output.contains(words), "{words:?} is not in {output}");
        }
    });
}

#[test]
fn a_killed_node_forwards_nothing_and_returns_with_its_address() {
    isolated(|| {
        let script = "wait\nnodes\nkill 1\nwait\ntrace 0 2\nlinks\nstart 1\nwait\ntrace 0 1\nnodes\n";
        let output = printed(lab(&["--levels", "4,8", "--signed", "ring:4", "--medium=radio"], script));
        assert!(output.contains("\n6 pairs deliver") && output.contains("\n0 > 3 > 2\n"), "{output}");
        let listings = Vec::from_iter(output.lines().filter(|line| line.starts_with("1 ") && line.contains("fd6e")));
        assert!(listings.len() == 2 && listings[0] == listings[1], "{output}");
    });
}

#[test]
fn ntkd_on_a_node_is_the_labs_own_program_under_any_name() {
    isolated(|| {
        let scratch = line(1);
        let renamed = scratch.folder(0).join("ntkd-0.1");
        fs::copy(env!("CARGO_BIN_EXE_ntkd"), &renamed).unwrap();
        let script = "on 0 readlink -f $(command -v ntkd)\n";
        let output = printed(follow(Command::new(&renamed).env_clear().args(["lab", "line:2"]), script));
        assert!(output.lines().any(|line| line == renamed.to_str().unwrap()), "{output}");
    });
}

#[test]
fn a_script_ends_at_its_first_mistake() {
    isolated(|| {
        for (script, words) in [
            ("links\ncut 0 2\n", "line 2: \"0\" and \"2\" have no link"),
            ("on 7 true\n", "there is no node \"7\""),
            ("on 0 exit 3\n", "the command failed (exit status: 3)"),
            ("start 0\n", "`kill` it first"),
            ("cut 0\n", "`help` lists them"),
        ] {
            let output = lab(&["line:3", "--medium", "radio"], &format!("{script}on 0 echo reached\n"));
            assert_eq!(output.status.code(), Some(1));
            assert!(String::from_utf8_lossy(&output.stderr).contains(words), "{output:?}");
            assert!(!String::from_utf8_lossy(&output.stdout).contains("reached"));
        }
        assert!(failure(lab(&["line:3", "--levels", "3"], "")).contains("--levels: \"3\" is not a level size"));
        assert!(failure(lab(&["line:5000"], "")).contains("use `ntkd sim`"));
    });
}
