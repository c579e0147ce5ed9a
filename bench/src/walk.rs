//! What `ntkd mesh` costs in a simulated mesh.

use anyhow::{Context, Result, ensure};
use clap::Args;
use qspn_hier::Plan;
use qspn_lab::{
    sim::{Scenario, Simulation},
    topology::Topology,
};
use qspn_report::{inquiry::Walk, view::RouterState};

#[derive(Args)]
pub struct Flags {
    /// A file or a generator, as for `ntkd sim`
    #[arg(default_value = "geo:3000")]
    topology: String,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(flags: &Flags) -> Result<()> {
    let topology = Topology::load(&flags.topology, flags.seed)?;
    let nodes = topology.parts().into_iter().next().context("the topology is empty")?;
    let scenario = Scenario::new(topology, Plan::default(), flags.seed);
    let mut simulation = Simulation::new(&scenario);
    simulation.settle();
    let (start, sent) = (simulation.elapsed(), simulation.news_sent());
    let mesh = simulation.inquire(nodes[0], Walk::new(scenario.settings.plan, usize::MAX)).finish();
    let answered = mesh.routers.iter().filter(|router| router.state == RouterState::Well).count();
    ensure!(answered == nodes.len(), "{answered} of {} routers have answered", nodes.len());
    let (seconds, bytes) =
        ((simulation.elapsed() - start).as_secs_f64(), (simulation.news_sent() - sent) / answered as u64);
    println!("| routers | links | s | bytes a router |\n| ---: | ---: | ---: | ---: |");
    println!("| {answered} | {} | {seconds:.1} | {bytes} |", mesh.links.len());
    Ok(())
}
