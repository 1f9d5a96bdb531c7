//! `cellgate check`

use std::path::PathBuf;

use cellgate_config::Config;

use crate::output;

/// The arguments of `cellgate check`.
#[derive(clap::Args)]
pub struct Args {
    file: PathBuf,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let config = Config::load(&args.file)?;
    let count = |number: usize, what: &str| format!("{number} {what}{}", if number == 1 { "" } else { "s" });
    let warnings = config.settings.warnings();
    let but = if warnings.is_empty() { String::new() } else { format!(", with {}", count(warnings.len(), "warning")) };
    output::line(format!(
        "valid: {}, {}{but}",
        count(config.cells.len(), "cell"),
        count(config.tenants.len(), "tenant")
    ))?;
    warnings.iter().try_for_each(|warning| output::line(format!("warning: {warning}")))
}
