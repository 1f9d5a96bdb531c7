//! The `cellgate` binary: arguments and wiring, one file for each command.

mod catalog;
mod client;
mod cluster;
mod commands;
mod moves;
mod one_host;
mod output;
mod server;
mod targets;
mod values;
mod variables;

use std::{io::IsTerminal, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum};
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// One global endpoint in front of many build-cache cells. Start with `cellgate serve`.
#[derive(Parser)]
#[command(name = "cellgate", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    /// How log lines on stderr are written
    #[arg(long, global = true, default_value = "text", help_heading = "Logging")]
    log_format: LogFormat,
    /// The least severe lines to log: error, warn, info or debug
    #[arg(long, global = true, default_value = "info", help_heading = "Logging")]
    log_level: Level,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// The whole command line, as help, completions and manual pages describe it.
pub fn command_line() -> clap::Command {
    variables::add_to(Cli::command())
}

fn start_logging(format: LogFormat, level: Level) {
    // Libraries log headers and queries at their lower levels.
    let filter = Targets::new().with_default(Level::ERROR).with_target("cellgate", level);
    let lines = fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(filter)).init();
}

fn main() -> ExitCode {
    cellgate_exec::supervise_if_asked();
    let cli = Cli::from_arg_matches(&command_line().get_matches()).unwrap_or_else(|error| error.exit());
    start_logging(cli.log_format, cli.log_level);
    // Calls are served by threads of their own. This runtime has only the work beside them.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).max_blocking_threads(64).enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(commands::run(cli.command));
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // As when the output goes to `head`.
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            match cli.log_format {
                LogFormat::Json if !std::io::stderr().is_terminal() => tracing::error!("{error:#}"),
                _ => eprintln!("error: {}", cellgate_telemetry::explain(error.as_ref())),
            }
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
#[test]
fn the_command_line_is_consistent() {
    command_line().debug_assert();
}
