//! `cellgate fsck`

use std::path::PathBuf;

use anyhow::ensure;
use cellgate_model::status::bytes_in_words;
use cellgate_store::{Folder, fsck};

use crate::output;

/// The arguments of `cellgate fsck`.
#[derive(clap::Args)]
pub struct Args {
    /// The data folder of a cell that is stopped
    data_dir: PathBuf,
    /// Mark damaged content as missing, and remove stray files
    #[arg(long)]
    repair: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let bar = output::progress("{wide_bar} {human_pos}/{human_len} entries, {eta} left");
    let report = fsck::check(&Folder::open(&args.data_dir)?, args.repair, &mut |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    })?;
    bar.finish_and_clear();
    report.faults.iter().try_for_each(output::line)?;
    let (faults, size) = (report.faults.len(), bytes_in_words(report.stored_bytes));
    output::line(format!(
        "{} entries, {} contents, {size}: {faults} faults, {} repaired",
        report.entries, report.contents, report.repaired
    ))?;
    let fix =
        if args.repair { "start the cell on an empty folder to be rid of them" } else { "run again with --repair" };
    ensure!(faults == report.repaired, "the folder has faults: {fix}");
    Ok(())
}
