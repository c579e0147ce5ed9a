//! Where the lab's orders come from: a terminal, with line editing and a history, or a script.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Result, ensure};
use rustyline::{Behavior, Config, DefaultEditor, error::ReadlineError};

const MAX_LINE: u64 = 1 << 16;

pub(super) enum Prompt {
    Terminal(Box<DefaultEditor>),
    Script,
}

impl Prompt {
    pub fn new() -> Result<Self> {
        if !io::stdin().is_terminal() {
            return Ok(Self::Script);
        }
        // On the terminal itself, so that output which is sent to a file holds no prompts.
        let config = Config::builder().behavior(Behavior::PreferTerm).auto_add_history(true).build();
        Ok(Self::Terminal(Box::new(DefaultEditor::with_config(config)?)))
    }

    /// `None` at the end of the input. `number` is the line's, for an error.
    pub fn read(&mut self, number: u64) -> Result<Option<String>> {
        let Self::Terminal(editor) = self else {
            let mut line = Vec::new();
            let length = io::stdin().lock().take(MAX_LINE).read_until(b'\n', &mut line)?;
            ensure!((length as u64) < MAX_LINE, "line {number} is longer than {MAX_LINE} bytes: give one order a line");
            return Ok((length > 0).then(|| String::from_utf8_lossy(&line).into()));
        };
        match editor.readline("lab> ") {
            Ok(line) => Ok(Some(line)),
            // Ctrl-C drops the line, as in a shell.
            Err(ReadlineError::Interrupted) => Ok(Some(String::new())),
            Err(ReadlineError::Eof) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
