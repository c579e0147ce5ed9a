//! How the commands on virtual time show their progress and their result.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{BufWriter, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::stdout;

#[derive(Args)]
pub(super) struct OutputFlags {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// Write a page with the result's tables and plots, as HTML
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

/// Opened before a run, so that a bad path does not waste a long one.
pub(super) struct ResultWriter {
    json: bool,
    report: Option<BufWriter<File>>,
}

impl OutputFlags {
    /// The report must be none of the files in `taken`.
    pub fn open(&self, taken: &[&Path]) -> Result<ResultWriter> {
        Ok(ResultWriter { json: self.json, report: self.report.as_deref().map(|it| create(it, taken)).transpose()? })
    }
}

impl ResultWriter {
    pub fn write(self, result: &(impl Serialize + Display), page: impl FnOnce() -> String) -> Result<()> {
        if let Some(mut file) = self.report {
            file.write_all(page().as_bytes()).and_then(|()| file.flush()).context("cannot write the report")?;
        }
        let text = if self.json { serde_json::to_string_pretty(result)? + "\n" } else { result.to_string() };
        stdout::print(&text)
    }
}

/// Shown only on a terminal.
pub(super) fn progress_bar(template: &str) -> ProgressBar {
    ProgressBar::new(0)
        .with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// A page is titled with the file's name, since its folder means nothing to those who are sent the page.
pub(super) fn title(topology: &str) -> &str {
    topology.rsplit('/').next().unwrap_or(topology)
}

/// Fails if `path` is one of the files in `taken`, by any name or link.
pub(super) fn refuse_overwriting(path: &Path, taken: &[&Path]) -> Result<()> {
    let identity = |path: &Path| fs::metadata(path).ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()));
    let is_taken = identity(path).is_some_and(|file| taken.iter().any(|other| identity(other) == Some(file)));
    ensure!(!is_taken, "this run uses {} already, and would overwrite it: name another file", path.display());
    Ok(())
}

pub(super) fn create(path: &Path, taken: &[&Path]) -> Result<BufWriter<File>> {
    refuse_overwriting(path, taken)?;
    Ok(BufWriter::new(File::create(path).with_context(|| format!("cannot write {}", path.display()))?))
}
