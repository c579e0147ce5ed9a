//! What commands print.

use std::io::{self, Write};

use anyhow::{Context, Result};

/// Unlike `print!`, it does not panic when the reader has gone or the disk is full.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).context("cannot write to standard output")
}
