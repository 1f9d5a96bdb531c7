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
    /// Repair the index, mark damaged content as missing, and remove stray files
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
    ensure!(
        report.is_complete,
        "the index is damaged: run again with --repair, or start the cell, which repairs it too"
    );
    if report.lost_entries > 0 {
        output::line(format!("{} entries could not be saved", report.lost_entries))?;
    }
    let (faults, size) = (report.faults.len(), bytes_in_words(report.stored_bytes));
    output::line(format!(
        "{} entries, {} contents, {size}: {faults} faults, {} repaired",
        report.entries, report.contents, report.repaired
    ))?;
    ensure!(faults == report.repaired, "the folder has faults: run again with --repair");
    Ok(())
}
