//! Writes the man pages and the shell completions into a directory, from the command line's own definition.

use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

fn main() -> anyhow::Result<()> {
    let directory = PathBuf::from(std::env::args_os().nth(1).context("name the directory to write to")?);
    std::fs::create_dir_all(&directory)?;
    clap_mangen::generate_to(portway::cli::definition(), &directory)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut portway::cli::definition(), "portway", &directory)?;
    }
    Ok(())
}
