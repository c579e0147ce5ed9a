//! `ntkd lab`: real daemons on any topology, and a console that takes orders for them.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Write},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use qspn_core::units::parse_duration;
use qspn_lab::{mesh, topology::Topology};

use super::{prompt::Prompt, session::LabSession, sim::MediumFlag};
use crate::{log::plain, settings::RunFlags, signals, stdout};

/// Each is a process and a namespace.
const MAX_NODES: usize = 1000;
/// Each is a bridge or a pair of devices.
const MAX_LINKS: usize = 5000;

const HELP: &str = "\
nodes             list the nodes and their addresses
links             list the links
wait [DURATION]   wait until packets arrive between the nodes that are connected (at most 1min by default)
on NODE COMMAND   run a shell command on a node, as in `on 0 ntkd status`; the word @NODE is a node's IP address
trace FROM TO     show the nodes that a packet passes
cut A B           make a link fall silent
restore A B       make it carry again
kill NODE         end a node's daemon at once and silence its links, as a power cut does
start NODE        start it again, on its stored state
log NODE          print a node's log
sleep DURATION    let time pass, as in `sleep 2s`
quit              stop everything; so does the end of the input
";

#[derive(Args)]
#[command(after_help = format!("Orders, one a line on standard input:\n{HELP}"))]
pub struct Flags {
    /// A file or a generated network, as for `ntkd sim`
    topology: String,
    /// How the nodes are joined
    #[arg(long, default_value = "wired")]
    medium: MediumFlag,
    /// Flags of `ntkd run` for every daemon, such as --levels 8,8,4
    #[arg(value_name = "RUN FLAGS", trailing_var_arg = true, allow_hyphen_values = true)]
    daemon: Vec<String>,
}

/// Takes the words after `ntkd lab`, and moves the lab's own to the front. The parser wants the daemons' flags last.
pub fn own_words_first(words: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let daemon = RunFlags::augment_args(clap::Command::new("run"));
    let takes_value = |word: &str| {
        let flag = daemon.get_arguments().find(|flag| flag.get_long().is_some_and(|long| word == format!("--{long}")));
        word == "--medium" || flag.is_some_and(|flag| flag.get_action().takes_values())
    };
    let (mut own, mut daemons, mut has_topology, mut words) = (Vec::new(), Vec::new(), false, words);
    while let Some(word) = words.next() {
        let text = word.to_string_lossy();
        let is_topology = !text.starts_with('-') && !std::mem::replace(&mut has_topology, true);
        let is_own = is_topology || ["--medium", "--help", "-h"].contains(&text.split('=').next().unwrap_or_default());
        let value = takes_value(&text).then(|| words.next()).flatten();
        (if is_own { &mut own } else { &mut daemons }).extend([word].into_iter().chain(value));
    }
    [own, daemons].concat()
}

pub fn run(flags: Flags) -> Result<()> {
    let topology = Topology::load(&flags.topology, 1)?;
    let (nodes, links) = (topology.names.len(), topology.links.len());
    ensure!(
        nodes <= MAX_NODES && links <= MAX_LINKS,
        "{nodes} nodes and {links} links are more than a lab's {MAX_NODES} and {MAX_LINKS}: use `ntkd sim`"
    );
    check(&flags.daemon)?;
    let interactive = io::stdin().is_terminal();
    if interactive {
        // Ctrl-C then ends only the command that runs on a node.
        signals::catch(libc::SIGINT)?;
    }
    mesh::enter().context("a lab needs namespaces (`ntkd sim` does not)")?;
    let mut notes = topology.notes.clone();
    if topology.links.iter().any(|link| link.delay.is_some() || link.loss.is_some() || link.bandwidth.is_some()) {
        notes.push("the links' delays, losses and bandwidths count only in `ntkd sim`".into());
    }
    let medium = if matches!(flags.medium, MediumFlag::Radio) { mesh::Medium::Radio } else { mesh::Medium::Wired };
    let mut session = LabSession::start(topology, medium, &flags.daemon)?;
    notes.push(format!("The lab is running. Daemons: {nodes}, links: {links}. `help` lists the orders."));
    for note in &notes {
        writeln!(io::stderr(), "{}", plain(note))?;
    }
    let outcome = read_orders(&mut session, interactive);
    outcome.and(session.stop())
}

/// Runs `ntkd check` on the daemons' flags, so that a bad one is reported once and not by every daemon.
fn check(flags: &[String]) -> Result<()> {
    let mut command = Command::new("/proc/self/exe");
    let output = command.env_clear().args(["check", "mesh0", "--config", "/dev/null"]).args(flags).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.lines().next().unwrap_or_default();
    ensure!(output.status.success(), "{}", complaint.split_once(": ").map_or(complaint, |(_, cause)| cause));
    Ok(())
}

/// Reads and runs orders until the input ends. At a terminal an error is printed; in a script it ends the lab.
fn read_orders(session: &mut LabSession, interactive: bool) -> Result<()> {
    let mut prompt = Prompt::new()?;
    for number in 1u64.. {
        let Some(line) = prompt.read(number)? else { break };
        let line = line.trim_start_matches('\u{feff}').trim();
        if ["quit", "exit"].contains(&line) {
            break;
        }
        match run_order(session, line, interactive) {
            Ok(text) => stdout::print(&text)?,
            Err(error) if interactive => writeln!(io::stderr(), "{}", plain(&format!("{error:#}")))?,
            Err(error) => return Err(error.context(format!("line {number}"))),
        }
    }
    Ok(())
}

/// The first word and the rest. Quotes hold a name with spaces together.
fn first_word(text: &str) -> (&str, &str) {
    let quoted = text.strip_prefix('"').and_then(|rest| rest.split_once('"'));
    let (word, rest) = quoted.or(text.split_once(char::is_whitespace)).unwrap_or((text, ""));
    (word, rest.trim_start())
}

fn run_order(session: &mut LabSession, line: &str, interactive: bool) -> Result<String> {
    let (order, rest) = first_word(line);
    let (first, rest) = first_word(rest);
    if order == "on" && !rest.is_empty() {
        return execute(session, session.node(first)?, rest, interactive).map(|()| String::new());
    }
    let (second, rest) = first_word(rest);
    let words = Vec::from_iter([order, first, second, rest].into_iter().take_while(|word| !word.is_empty()));
    match words[..] {
        _ if line.is_empty() || line.starts_with('#') => Ok(String::new()),
        ["help"] => Ok(HELP.into()),
        ["nodes"] => Ok(session.nodes()),
        ["links"] => Ok(session.links()),
        ["wait"] => session.wait(parse_duration("1min")?),
        ["wait", timeout] => session.wait(parse_duration(timeout)?),
        ["trace", from, to] => session.trace(session.node(from)?, session.node(to)?),
        ["cut" | "restore", a, b] => session.set_cut(session.node(a)?, session.node(b)?, order == "cut"),
        ["kill", node] => session.kill(session.node(node)?),
        ["start", node] => session.start_node(session.node(node)?),
        ["log", node] => session.log(session.node(node)?),
        ["sleep", span] => session.sleep(parse_duration(span)?).map(|()| String::new()),
        _ => bail!("{line:?} is no order: `help` lists them"),
    }
}

fn execute(session: &LabSession, node: usize, script: &str, interactive: bool) -> Result<()> {
    let address = |word: &str| match word.strip_prefix('@').and_then(|name| session.node(name).ok()) {
        Some(node) => session.address(node).map(|ip| ip.to_string()),
        None => Ok(word.to_owned()),
    };
    let script = script.split(' ').map(address).collect::<Result<Vec<_>>>()?.join(" ");
    let mut command = Command::new("/bin/sh");
    // The rest of a script is for the lab to read.
    command.args(["-c", &script]).stdin(if interactive { Stdio::inherit() } else { Stdio::null() });
    let status = session.execute(node, &mut command)?;
    ensure!(status.success(), "the command failed ({status})");
    Ok(())
}
