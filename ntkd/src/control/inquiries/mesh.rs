//! `ntkd mesh`.

use std::{
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use qspn_core::{parts::bases::LONGEST_ROUND_TRIP, units::parse_duration};
use qspn_report::view::MeshView;

use super::{formats, inquirer::Inquirer, mesh_text};
use crate::{control::query::Query, stdout};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, ValueEnum)]
enum MeshFormat {
    /// What is wrong, and then tables of the routers and the links
    Text,
    /// A NetJSON NetworkGraph, which `ntkd sim` reads
    Netjson,
    /// The meshviewer.json of Freifunk's maps
    Meshviewer,
    /// For Graphviz
    Dot,
    /// The page, in one file
    Html,
}

#[derive(Args)]
pub struct MeshFlags {
    /// How to write it
    #[arg(long, default_value = "text", conflicts_with = "json")]
    format: MeshFormat,
    /// How long to wait for a router, up to 20s [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = patience)]
    timeout: Option<Duration>,
    #[command(flatten)]
    query: Query,
}

fn patience(text: &str) -> Result<Duration> {
    let time = parse_duration(text)?;
    ensure!(!time.is_zero() && time <= LONGEST_ROUND_TRIP, "write a time above 0 and up to 20s");
    Ok(time)
}

fn walk(inquirer: &mut Inquirer) -> Result<MeshView> {
    let (mut walk, mut shown, mut has_line) = (inquirer.new_walk(), Instant::now(), false);
    let show = |line: &str| drop(write!(io::stderr(), "\r\x1b[K{line}"));
    while inquirer.step(&mut walk)? {
        if shown.elapsed() >= PROGRESS_INTERVAL && io::stderr().is_terminal() {
            let (answered, waiting) = walk.progress();
            show(&format!("{answered} routers have answered, and {waiting} are being asked"));
            (shown, has_line) = (Instant::now(), true);
        }
    }
    if has_line {
        show("");
    }
    ensure!(!walk.summaries().is_empty(), "the daemon gave no report of its own: is it overloaded, or stopping?");
    Ok(walk.finish())
}

pub fn mesh(MeshFlags { format, timeout, query }: &MeshFlags) -> Result<()> {
    let mut inquirer = Inquirer::connect(&query.socket()?)?;
    inquirer.patience = timeout.unwrap_or(Inquirer::PATIENCE);
    let mesh = walk(&mut inquirer)?;
    stdout::print(&match format {
        _ if query.json => serde_json::to_string_pretty(&mesh)? + "\n",
        MeshFormat::Text => mesh_text::text(&mesh),
        MeshFormat::Netjson => format!("{:#}\n", formats::netjson(&mesh)),
        MeshFormat::Meshviewer => format!("{:#}\n", formats::meshviewer(&mesh, std::time::SystemTime::now())),
        MeshFormat::Dot => formats::dot(&mesh),
        #[cfg(feature = "web")]
        MeshFormat::Html => crate::control::web::file(&mesh)?,
        #[cfg(not(feature = "web"))]
        MeshFormat::Html => anyhow::bail!(crate::settings::NO_WEB),
    })
}
