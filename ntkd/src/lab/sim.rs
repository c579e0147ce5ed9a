//! `ntkd sim`.

use std::{
    env,
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use indicatif::ProgressBar;
use qspn_core::units::{parse_duration, parse_rate, parse_share};
use qspn_lab::{
    events::{self, Action, Event},
    sim::{self, Outcome, Scenario, Simulation},
    topology::{ReadOptions, Topology},
};

use super::{
    memory,
    output::{OutputFlags, create, progress_bar, refuse_overwriting, title},
};
use crate::{settings::NetworkFlags, stdout};

#[derive(Clone, Copy, ValueEnum)]
pub enum MediumFlag {
    /// One interface a node, heard by all its neighbours
    Radio,
    /// One interface a link
    Wired,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum TrafficFlag {
    /// Nothing, so that a failure takes longest to notice
    Idle,
    /// Somebody tries each link as soon as it has failed
    Light,
    /// Each link carries a call
    Busy,
}

#[derive(Args)]
pub struct Flags {
    /// A file (JSON, GraphML, DOT, GML, olsrd's table, edge list), or grid:7x7, line:N, ring:N, star:N, complete:N, geo:N
    topology: String,
    /// Cuts, repairs, deaths, returns and roaming, one a line: `120 cut 3 4`
    #[arg(long, value_name = "FILE")]
    events: Option<PathBuf>,
    /// Rank the links and nodes by who is cut off, or loses the Internet, when each fails
    #[arg(long)]
    weak_points: bool,
    /// A node that shares its uplink from the start; may be repeated
    #[arg(long, value_name = "NODE")]
    gateway: Vec<String>,
    /// Take the file's source_tq and target_tq, or LQ and NLQ, as each link's loss
    #[arg(long)]
    link_quality: bool,
    /// How long the run lasts [default: on lossy links 1min beyond the last event, on others until all is quiet]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    duration: Option<Duration>,
    /// Run even if the machine seems to have too little memory
    #[arg(long)]
    ignore_memory: bool,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    network: NetworkFlags,
    /// [default: radio, unless the topology gives bandwidths]
    #[arg(long)]
    medium: Option<MediumFlag>,
    /// One-way delay of links that the topology gives none
    #[arg(long, value_parser = parse_duration, default_value = "1ms")]
    delay: Duration,
    /// Share of frames lost on links that the topology gives none
    #[arg(long, value_parser = parse_share, default_value = "0%")]
    loss: f64,
    /// Bandwidth of links that the topology gives none, as in 10mbit
    #[arg(long, value_parser = parse_rate)]
    bandwidth: Option<u64>,
    /// Share of frames that arrive twice
    #[arg(long, value_parser = parse_share, default_value = "0%")]
    duplication: f64,
    /// Share of frames that are overtaken
    #[arg(long, value_parser = parse_share, default_value = "0%")]
    reordering: f64,
    /// How often a lost unicast frame is sent again, as radios do
    #[arg(long, value_name = "N", default_value_t = 0)]
    retries: u8,
    /// How long each link loses all frames in every ten seconds, as a radio does that scans
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "0")]
    pause: Duration,
    /// The queue that a download fills now and then on every eighth link
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "0")]
    queue: Duration,
    /// What users send
    #[arg(long, default_value = "light")]
    traffic: TrafficFlag,
    /// How long each node takes to read or send a short frame, as in 200us [default: no time]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    frame_time: Option<Duration>,
    /// With --frame-time: how many frames a node's socket holds [default: 2048]
    #[arg(long, value_name = "N", requires = "frame_time", value_parser = clap::value_parser!(u32).range(1..))]
    socket_frames: Option<u32>,
    #[command(flatten)]
    records: RecordFlags,
}

#[derive(Args)]
pub struct CampaignFlags {
    /// The number of the first schedule
    #[arg(long, default_value_t = 1)]
    first: u64,
    /// How many to run; one alone is reported in full
    #[arg(long, default_value_t = 1000)]
    count: u64,
    #[command(flatten)]
    records: RecordFlags,
}

#[derive(Args)]
struct RecordFlags {
    #[command(flatten)]
    output: OutputFlags,
    /// Write each live node's routes at the end, as JSON
    #[arg(long, value_name = "FILE")]
    dump: Option<PathBuf>,
    /// Print what each node would log, on standard error
    #[arg(long)]
    log: bool,
}

/// A large simulation mostly waits for memory, and huge pages save a quarter of its time. glibc asks for them only if
/// told so at the start of a process, so this starts the process anew. It returns if that is not possible.
fn use_huge_pages() {
    const TUNABLES: &str = "GLIBC_TUNABLES";
    // A binary with capabilities of its own would have the variable taken away, and start anew for ever.
    const DONE: &str = "QSPN_LAB_TUNED";
    let is_untuned = cfg!(target_env = "gnu") && [TUNABLES, DONE].iter().all(|name| env::var_os(name).is_none());
    if is_untuned && let Ok(program) = env::current_exe() {
        let mut again = Command::new(program);
        let _ = again.args(env::args_os().skip(1)).env(TUNABLES, "glibc.malloc.hugetlb=1").env(DONE, "1").exec();
    }
}

pub fn simulate(flags: Flags) -> Result<()> {
    use_huge_pages();
    let (settings, keys) = flags.network.settings()?;
    let topology = Topology::load_with(&flags.topology, flags.seed, ReadOptions { link_quality: flags.link_quality })?;
    let mut scenario = Scenario::new(topology, settings.plan, flags.seed);
    scenario.settings = settings;
    scenario.keys = keys;
    if let Some(path) = &flags.events {
        scenario.events = events::load(path, &scenario.topology)?;
    }
    let named = flags.gateway.iter().map(|name| scenario.topology.node(name).context("--gateway"));
    let gateways = named.chain(scenario.topology.gateways.iter().copied().map(Ok)).collect::<Result<Vec<_>>>()?;
    let uplinks = gateways.into_iter().map(|node| Event { at: Duration::ZERO, action: Action::Uplink(node, true) });
    scenario.events.splice(..0, uplinks);
    if let Some(mut cpu) = flags.frame_time.map(sim::Cpu::new) {
        cpu.socket_frames = flags.socket_frames.map_or(cpu.socket_frames, |frames| frames as usize);
        scenario.cpus = (0..scenario.topology.names.len()).map(|node| (node, cpu)).collect();
    }
    scenario.traffic = match flags.traffic {
        TrafficFlag::Idle => sim::Traffic::Idle,
        TrafficFlag::Light => sim::Traffic::Light,
        TrafficFlag::Busy => sim::Traffic::Busy,
    };
    let air = &mut scenario.air;
    (air.retries, air.pause, air.queue) = (flags.retries, flags.pause, flags.queue);
    air.delay = flags.delay;
    air.loss = flags.loss;
    air.bandwidth = flags.bandwidth;
    air.duplication = flags.duplication;
    air.reordering = flags.reordering;
    air.medium = match flags.medium {
        Some(MediumFlag::Radio) => sim::Medium::Radio,
        Some(MediumFlag::Wired) => sim::Medium::Wired,
        None => air.medium,
    };
    scenario.plan(flags.duration, flags.weak_points).context("--duration")?;
    if !flags.ignore_memory {
        memory::check(scenario.memory_estimate())?;
    }
    let inputs = [Some(flags.topology.as_ref()), flags.events.as_deref(), flags.network.key_file().map(Path::new)];
    flags.records.run(title(&flags.topology), &scenario, inputs.into_iter().flatten().collect())
}

pub fn campaign(flags: CampaignFlags) -> Result<()> {
    let RecordFlags { output: OutputFlags { json, report }, dump, log } = &flags.records;
    if flags.count == 1 {
        return flags.records.run(
            &format!("schedule {}", flags.first),
            &sim::random_scenario(flags.first)?,
            Vec::new(),
        );
    }
    ensure!(!json && !log && dump.is_none() && report.is_none(), "--json, --dump, --report and --log need --count 1");
    let (bar, mut failures) = (progress_bar("{bar:40} {pos}/{len} schedules"), 0);
    let (mut guarded, mut bridged, mut loops) = (0, 0, Vec::new());
    bar.set_length(flags.count);
    for number in (flags.first..=u64::MAX).take(flags.count.try_into()?) {
        let outcome = Simulation::new(&sim::random_scenario(number)?).run(|_, _| {})?;
        guarded += u64::from(outcome.guarded_every_event());
        bridged += u64::from(outcome.bridges_built > 0);
        loops.extend((outcome.loops > 0).then_some(outcome.longest_loop_s));
        if let Some(problem) = outcome.problems.first() {
            failures += 1;
            bar.suspend(|| stdout::print(&format!("ntkd campaign --first {number} --count 1  # {problem}\n")))?;
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    let _ = writeln!(
        std::io::stderr(),
        "{bridged} built bridges, and {guarded} had to keep every address through their events"
    );
    let (lasting, longest) = (loops.iter().filter(|&&it| it > 2.0).count(), loops.iter().copied().fold(0.0, f64::max));
    let _ = writeln!(
        std::io::stderr(),
        "{} had a loop for a while, {lasting} for over 2 s, and the longest for {longest:.1} s",
        loops.len()
    );
    ensure!(failures == 0, "{failures} of {} schedules broke an invariant", flags.count);
    stdout::print(&format!("{} schedules, all invariants hold\n", flags.count))
}

impl RecordFlags {
    /// It writes over none of the files in `taken`.
    fn run<'a>(&'a self, title: &str, scenario: &Scenario, mut taken: Vec<&'a Path>) -> Result<()> {
        // Before the dump is emptied. A new file can be told from the dump only afterwards.
        if let Some(report) = &self.output.report {
            refuse_overwriting(report, &Vec::from_iter(taken.iter().copied().chain(self.dump.as_deref())))?;
        }
        let dump = self.dump.as_deref().map(|path| create(path, &taken)).transpose()?;
        taken.extend(self.dump.as_deref());
        let output = self.output.open(&taken)?;
        let outcome = self.play(scenario)?;
        if let Some(file) = dump {
            outcome.write_dump(scenario, file).context("cannot write the dump")?;
        }
        output.write(&outcome, || outcome.page(title, scenario))?;
        if let Some(problem) = outcome.problems.first() {
            bail!("an invariant is broken: {problem}");
        }
        Ok(())
    }

    fn play(&self, scenario: &Scenario) -> Result<Outcome> {
        // The end is not known in advance: it comes some seconds after the last event.
        const SETTLING: Duration = Duration::from_secs(10);
        let bar = if self.log { ProgressBar::hidden() } else { progress_bar("{bar:40} {msg}") };
        let mut simulation = Simulation::new(scenario);
        if self.log {
            simulation.on_notice(|at, node, notice| {
                let name = scenario.topology.names[node].escape_debug();
                let _ = writeln!(std::io::stderr(), "{:9.3} {name}: {notice}", at.as_secs_f64());
            });
        }
        let outcome = simulation.run(|now, last| {
            bar.set_length((last + SETTLING).max(now + Duration::from_secs(1)).as_millis() as u64);
            bar.set_position(now.as_millis() as u64);
            bar.set_message(format!("{:.1} s simulated", now.as_secs_f64()));
        });
        bar.finish_and_clear();
        outcome
    }
}
