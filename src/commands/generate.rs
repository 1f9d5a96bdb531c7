//! `cellgate generate`: shell completions and manual pages.

use std::path::PathBuf;

use anyhow::Context;

use crate::output;

/// The arguments of `cellgate generate`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// Print the completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command into a folder
    Man {
        /// Such as /usr/local/share/man/man1
        folder: PathBuf,
    },
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut command = crate::command_line();
    match args.what {
        What::Completions { shell } => {
            // The generator panics on a closed pipe, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, "cellgate", &mut script);
            output::line(String::from_utf8(script)?.trim_end())
        }
        What::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(command, &folder))
            .with_context(|| format!("cannot write to {}", folder.display())),
    }
}
