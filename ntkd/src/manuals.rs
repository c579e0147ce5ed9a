//! Man pages and shell completions, made from the definitions of the commands so that they cannot go stale.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

/// Lays them out under `share` as they lie under /usr/share.
pub fn write(mut command: Command, share: &Path) -> Result<()> {
    let mut write = || {
        let pages = share.join("man/man1");
        fs::create_dir_all(&pages)?;
        clap_mangen::generate_to(command.clone(), pages)?;
        for (shell, folder, file) in [
            (Shell::Bash, "bash-completion/completions", "ntkd"),
            (Shell::Zsh, "zsh/vendor-completions", "_ntkd"),
            (Shell::Fish, "fish/vendor_completions.d", "ntkd.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, "ntkd", &mut script);
            fs::create_dir_all(share.join(folder))?;
            fs::write(share.join(folder).join(file), script)?;
        }
        std::io::Result::Ok(())
    };
    write().with_context(|| format!("cannot write under {}", share.display()))
}
