//! The experiments of the 2007 paper, with the daemon on the same graphs.
//!
//! The paper gives neither its delays, nor its random graphs, nor its link changes. Ours are stated in each table.

use std::{num::NonZeroU8, ops::RangeInclusive, time::Duration};

use anyhow::Result;
use fastrand::Rng;
use qspn_core::classic::{Algorithm, Disjointness, Interest, Keep};
use qspn_hier::Plan;
use rustc_hash::FxHashSet;

use super::{
    daemon::{self, Convergence, DaemonRun, DelayChange},
    exploration::Exploration,
    findings::{Comparison, Findings, FindingsTable},
    outcome::{Outcome, PairCounts},
    report::{flux_plot, series},
    setup::{Method, Setup},
};
use crate::{
    page::{Axis, Plot, Series},
    topology::Topology,
};

const V2: Method = Method::Flood(Algorithm::V2(Interest { keep: Keep::ONE, asymmetric: false }));
/// "About 100 ms", one way.
const USUAL_MS: RangeInclusive<u64> = 90..=110;

const MESH: &str = "grid:11x11";
const MESH_STARTER: usize = 40;
const MESH_CHANGES: usize = 32;
/// The paper's mean flux and seconds: for the first exploration, and after the changes.
const PAPER_MESH: [(f64, f64); 2] = [(82.90, 3.5), (26.80, 2.6)];
/// How many draws of the mesh show what is chance.
const DRAWS: u64 = 10;

/// How a changed link's delay is chosen.
#[derive(Clone, Copy)]
enum Shift {
    /// Large enough for the daemon to notice.
    HalvedOrDoubled,
    Redrawn,
}

struct Experiments<'a> {
    plan: Plan,
    seed: u64,
    problems: Vec<String>,
    comparisons: Vec<Comparison>,
    progress: &'a mut dyn FnMut(&str),
}

/// Runs them all. The daemon takes its addresses from `plan`, and `progress` hears of each graph.
pub fn experiments(plan: Plan, seed: u64, mut progress: impl FnMut(&str)) -> Result<Findings> {
    let mut experiments =
        Experiments { plan, seed, problems: Vec::new(), comparisons: Vec::new(), progress: &mut progress };
    let tables = vec![
        experiments.by_size("Complete graphs, one starter", "complete", &[5, 10, 20, 30, 40], ("about", 1))?,
        experiments.by_starters()?,
        experiments.by_size("Random graphs (geo:N), one starter", "geo", &[25, 50, 100, 150, 200], ("at most", 0))?,
        experiments.mesh()?,
        experiments.mesh_draws()?,
        experiments.algorithms()?,
    ];
    Ok(Findings { tables, problems: experiments.problems, comparisons: experiments.comparisons })
}

fn drawn(rng: &mut Rng, millis: &RangeInclusive<u64>) -> Duration {
    Duration::from_micros(rng.u64(millis.start() * 1000..=millis.end() * 1000))
}

fn graph(spec: &str, millis: &RangeInclusive<u64>, seed: u64) -> Result<Topology> {
    let (mut topology, mut rng) = (Topology::load(spec, seed)?, Rng::with_seed(seed));
    for link in &mut topology.links {
        link.delay = Some(drawn(&mut rng, millis));
    }
    Ok(topology)
}

/// Explores from the first `starters` nodes.
fn explore(topology: &Topology, method: Method, starters: usize) -> Result<Outcome> {
    Exploration::new(topology, Setup::new(method))?.run(&Vec::from_iter(0..starters), |_| Ok(()))
}

fn changes(mesh: &Topology, millis: &RangeInclusive<u64>, shift: Shift, seed: u64) -> Vec<DelayChange> {
    let (mut links, mut rng) = (mesh.links.clone(), Rng::with_seed(!seed));
    rng.shuffle(&mut links);
    let change = |(at, link): (usize, &crate::topology::Link)| {
        let delay = match shift {
            Shift::HalvedOrDoubled => link.delay.unwrap_or_default().mul_f64(if at % 2 == 0 { 0.5 } else { 2.0 }),
            Shift::Redrawn => drawn(&mut rng, millis),
        };
        DelayChange { a: link.a, b: link.b, delay }
    };
    links.iter().take(MESH_CHANGES).enumerate().map(change).collect()
}

/// The first exploration, and the one in which both ends of each changed link send a new CTP.
fn explore_twice(mesh: &Topology, changes: &[DelayChange]) -> Result<[Outcome; 2]> {
    let mut exploration = Exploration::new(mesh, Setup::new(V2))?;
    let first = exploration.run(&[MESH_STARTER], |_| Ok(()))?;
    for change in changes {
        exploration.set_delay(change.a, change.b, change.delay);
    }
    let ends: Vec<_> = changes.iter().flat_map(|change| [change.a, change.b]).collect();
    Ok([first, exploration.run(&ends, |_| Ok(()))?])
}

/// The part of the mesh's mean flux that names no node new to its forwarder, and so only improves a route.
fn improving_flux(mesh: &Topology) -> Result<f64> {
    let (mut heard_of, mut improving) = (FxHashSet::default(), 0.0);
    Exploration::new(mesh, Setup::new(V2))?.run(&[MESH_STARTER], |it| {
        let new = it.packet.nodes().filter(|&node| node != it.node && heard_of.insert((it.node, node))).count();
        improving += f64::from(it.copies > 0 && new == 0);
        Ok(())
    })?;
    Ok(improving / mesh.names.len() as f64)
}

/// The least and the most.
fn range(values: impl Iterator<Item = f64>) -> String {
    let (least, most) = values.fold((f64::MAX, 0.0), |(least, most), it| (it.min(least), it.max(most)));
    format!("{least:.1} to {most:.1}")
}

/// Rounded down, so that 100% means all.
fn percent(count: usize, of: &PairCounts) -> f64 {
    (1000 * count / of.connected.max(1)) as f64 / 10.0
}

const COLUMNS: [&str; 4] = ["flux", "time", "a route", "best route"];

fn cells(outcome: &Outcome) -> [String; COLUMNS.len()] {
    let pairs = &outcome.download;
    [
        format!("{:.2}", outcome.mean_flux),
        format!("{:.2} s", outcome.time_s),
        format!("{}%", percent(pairs.with_route, pairs)),
        format!("{}%", percent(pairs.with_best_route, pairs)),
    ]
}

const DAEMON_COLUMNS: [&str; 2] = ["daemon's ETPs", "its time"];

fn daemon_cells(phase: &Convergence) -> [String; DAEMON_COLUMNS.len()] {
    [format!("{:.2}", phase.mean()), format!("{:.2} s", phase.time_s)]
}

fn plot(x: &str, y: Axis, series: Vec<Series>) -> Plot {
    Plot::new(Axis::linear(x, ""), y, series)
}

fn lines<const N: usize>(names: [&str; N]) -> [Series; N] {
    names.map(|name| Series::new(name, []))
}

impl Experiments<'_> {
    fn graph(&mut self, spec: &str) -> Result<Topology> {
        (self.progress)(spec);
        graph(spec, &USUAL_MS, self.seed)
    }

    fn daemon(&mut self, spec: &str, topology: &Topology, changes: &[DelayChange]) -> DaemonRun {
        let run = daemon::run(topology, self.plan, changes, self.seed);
        self.problems.extend(run.problems.iter().map(|problem| format!("the daemon on {spec}: {problem}")));
        run
    }

    /// One row for each size of graph. The paper's `claim` is its wording, such as "at most", and what it subtracts
    /// from the node count to get the flux.
    fn by_size(&mut self, title: &str, kind: &str, sizes: &[usize], claim: (&str, usize)) -> Result<FindingsTable> {
        let mut counts = lines(["QSPN v2: flux", "daemon: ETPs", "paper: flux"]);
        let (mut times, mut rows) = (lines(["QSPN v2", "daemon"]), Vec::new());
        let mut ratios = Vec::new();
        for size in sizes {
            let spec = format!("{kind}:{size}");
            let topology = self.graph(&spec)?;
            let (ours, daemon) = (explore(&topology, V2, 1)?, self.daemon(&spec, &topology, &[]));
            let nodes = topology.names.len();
            let claimed = nodes - claim.1;
            ratios.push(ours.mean_flux / claimed as f64);
            let values = [ours.mean_flux, daemon.boot.mean(), claimed as f64, ours.time_s, daemon.boot.time_s];
            for (line, y) in counts.iter_mut().chain(&mut times).zip(values) {
                line.points.push((nodes as f64, y));
            }
            let (graph, routes) = ([nodes.to_string(), format!("{} {claimed}", claim.0)], daemon.routes_per_node);
            rows.push([&graph[..], &cells(&ours), &daemon_cells(&daemon.boot), &[format!("{routes:.1}")]].concat());
        }
        let holds = |&ratio: &f64| if claim.0 == "at most" { ratio <= 1.0 } else { (0.9..=1.1).contains(&ratio) };
        let (less, percents) = (if claim.1 > 0 { " less one" } else { "" }, range(ratios.iter().map(|it| 100.0 * it)));
        self.comparisons.push(Comparison {
            agrees: ratios.iter().all(holds),
            text: format!(
                "{title}: the paper's flux is {} the number of nodes{less}, and ours {percents}% of that.",
                claim.0
            ),
        });
        Ok(FindingsTable {
            title: title.to_owned(),
            columns: [&["nodes", "paper's flux"][..], &COLUMNS, &DAEMON_COLUMNS, &["its routes"]].concat(),
            rows,
            plots: vec![
                ("Packets a node", plot("nodes", Axis::linear("mean", "packets"), counts.into())),
                ("Time", plot("nodes", Axis::linear("time", "s"), times.into())),
            ],
        })
    }

    fn by_starters(&mut self) -> Result<FindingsTable> {
        let (mut fluxes, mut times, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        for nodes in [10, 20, 30] {
            let (topology, name) = (self.graph(&format!("complete:{nodes}"))?, format!("{nodes} nodes"));
            let [mut flux, mut time] = lines([&name, &name]);
            for starters in 1..=nodes {
                let ours = explore(&topology, V2, starters)?;
                flux.points.push((starters as f64, ours.mean_flux));
                time.points.push((starters as f64, ours.time_s));
                if starters == nodes {
                    let what = format!("The flux of {nodes} nodes that are all linked and all start");
                    self.comparisons.push(Comparison::of_figures(&what, nodes as f64, ours.mean_flux));
                }
                let paper = match starters {
                    1 => format!("about {}", nodes - 1),
                    _ if starters == nodes => nodes.to_string(),
                    _ if starters == nodes / 2 => "between".to_owned(),
                    _ => continue,
                };
                rows.push([&[nodes.to_string(), starters.to_string(), paper][..], &cells(&ours)].concat());
            }
            fluxes.push(flux);
            times.push(time);
        }
        Ok(FindingsTable {
            title: "Complete graphs, by number of starters".to_owned(),
            columns: [&["nodes", "starters", "paper's flux"][..], &COLUMNS].concat(),
            rows,
            plots: vec![
                ("Mean flux", plot("starters", Axis::linear("mean", "packets"), fluxes)),
                ("Time", plot("starters", Axis::linear("time", "s"), times)),
            ],
        })
    }

    fn mesh(&mut self) -> Result<FindingsTable> {
        const PHASES: [&str; 2] = ["first", "after the changes"];
        let mesh = self.graph(MESH)?;
        let changes = changes(&mesh, &USUAL_MS, Shift::HalvedOrDoubled, self.seed);
        let (ours, daemon) = (explore_twice(&mesh, &changes)?, self.daemon(MESH, &mesh, &changes));
        for ((phase, (flux, time)), ours) in ["before any change", PHASES[1]].into_iter().zip(PAPER_MESH).zip(&ours) {
            self.comparisons.extend([
                Comparison::of_figures(&format!("The flux on the 11 x 11 mesh {phase}"), flux, ours.mean_flux),
                Comparison::of_figures(
                    &format!("The time in seconds to explore the 11 x 11 mesh {phase}"),
                    time,
                    ours.time_s,
                ),
            ]);
        }
        let theirs = [daemon.boot, daemon.changed];
        let row = |at: usize| {
            let paper = [PHASES[at].to_owned(), format!("{:.2}", PAPER_MESH[at].0), format!("{} s", PAPER_MESH[at].1)];
            [&paper[..], &cells(&ours[at]), &daemon_cells(&theirs[at])].concat()
        };
        let flux = |at: usize| series(PHASES[at], ours[at].nodes.iter().map(|node| node.flux));
        let etps = |at: usize| series(PHASES[at], theirs[at].etps.iter().copied());
        Ok(FindingsTable {
            title: "The 11 x 11 mesh from node 40, then with 16 delays halved and 16 doubled".to_owned(),
            columns: [&["run", "paper's flux", "paper's time"][..], &COLUMNS, &DAEMON_COLUMNS].concat(),
            rows: vec![row(0), row(1)],
            plots: vec![
                ("QSPN v2: flux of each node", flux_plot(vec![flux(0), flux(1)])),
                ("Daemon: ETPs of each node", flux_plot(vec![etps(0), etps(1)])),
            ],
        })
    }

    /// How much the mesh's figures owe to what the paper leaves open.
    fn mesh_draws(&mut self) -> Result<FindingsTable> {
        let mut rows = Vec::new();
        for (millis, shift, how) in [
            (100..=100, Shift::HalvedOrDoubled, "halved or doubled"),
            (USUAL_MS, Shift::HalvedOrDoubled, "halved or doubled"),
            (USUAL_MS, Shift::Redrawn, "drawn again"),
            (50..=150, Shift::Redrawn, "drawn again"),
        ] {
            let delays = format!("{} to {} ms", millis.start(), millis.end());
            (self.progress)(&format!("{MESH}, {delays}"));
            let draw = |number| {
                let seed = self.seed.wrapping_add(number);
                let mesh = graph(MESH, &millis, seed)?;
                Ok((explore_twice(&mesh, &changes(&mesh, &millis, shift, seed))?, improving_flux(&mesh)?))
            };
            let runs = (0..DRAWS).map(draw).collect::<Result<Vec<_>>>()?;
            let flux = |at: usize| range(runs.iter().map(|run| run.0[at].mean_flux));
            let time = |at: usize| range(runs.iter().map(|run| run.0[at].time_s)) + " s";
            let improving = range(runs.iter().map(|run| run.1));
            rows.push(vec![delays, flux(0), improving, time(0), how.to_owned(), flux(1), time(1)]);
        }
        Ok(FindingsTable {
            title: format!("The mesh under other assumptions, least and most of {DRAWS} draws"),
            columns: vec!["delays", "flux", "only improving", "time", "32 delays are", "flux after", "time after"],
            rows,
            plots: Vec::new(),
        })
    }

    fn algorithms(&mut self) -> Result<FindingsTable> {
        let grid = self.graph("grid:4x4")?;
        let v2 = |keep, asymmetric| Algorithm::V2(Interest { keep, asymmetric });
        let two = |disjointness| v2(Keep::Best(NonZeroU8::MIN.saturating_add(1), disjointness), false);
        let all = grid.names.len();
        let runs = [
            (Algorithm::Tp, all),
            (Algorithm::Atp, all),
            (Algorithm::V1, 1),
            (v2(Keep::All, false), 1),
            (v2(Keep::ONE, false), 1),
            (v2(Keep::ONE, false), all),
            (v2(Keep::ONE, true), 1),
            (two(None), 1),
            (two(Some(Disjointness::Similarity)), 1),
            (two(Some(Disjointness::Counters)), 1),
        ];
        let row = |(algorithm, starters)| {
            let ours = explore(&grid, Method::Flood(algorithm), starters)?;
            Ok([&[ours.algorithm.clone(), starters.to_string(), ours.packets.to_string()][..], &cells(&ours)].concat())
        };
        Ok(FindingsTable {
            title: "The floods on a 4 x 4 mesh".to_owned(),
            columns: [&["algorithm", "starters", "packets"][..], &COLUMNS].concat(),
            rows: runs.into_iter().map(row).collect::<Result<_>>()?,
            plots: Vec::new(),
        })
    }
}
