//! A cell's index, its removal log and its FORMAT file.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{A, damaged_files, sample::Sample};
use crate::support::{
    damage::{Damage, files_under, written_bytes},
    *,
};

/// Where the first commit that names this content lies in a journal.
fn position_of(content: &[u8], file: &Path) -> u64 {
    let hash = sha256(content).hash.bytes;
    let mut bytes = fs::read(file).unwrap();
    bytes.truncate(written_bytes(file) as usize);
    bytes.windows(hash.len()).position(|bytes| bytes == hash).unwrap() as u64
}

async fn lost_entries(cluster: &Cluster) -> f64 {
    cluster.process("cell-1").metric("cellgate_cell_lost_entries_total", &[]).await
}

#[tokio::test]
async fn a_flipped_bit_or_an_unwritten_page_in_the_journal_costs_only_what_was_there() {
    let mut sample = Sample::new().await;
    let journal = sample.folder().join("index/0.jnl");
    sample.write(0..40).await;

    sample.cluster.kill("cell-1");
    Damage::FlipBit { at: position_of(b"action 20", &journal), bit: 3 }.apply(&journal);
    sample.cluster.up("cell-1").await;
    assert_eq!(sample.check().await, [20]);
    assert_eq!(
        (lost_entries(&sample.cluster).await, damaged_files(&sample.cluster, "cell-1", "index").await),
        (1.0, 1.0)
    );

    // A repair is followed by a compaction, after which only later builds depend on the journal.
    sample.cluster.stop("cell-1").await;
    sample.cluster.up("cell-1").await;
    assert_eq!(sample.check().await, [0; 0]);
    sample.write(40..60).await;
    sample.cluster.kill("cell-1");
    let at = position_of(&Sample::output(50), &journal);
    Damage::Zeros { at: at - at % 4096, length: 4096 }.apply(&journal);
    sample.cluster.up("cell-1").await;
    let lost = sample.check().await;
    assert!(lost.contains(&50) && lost.len() <= 8, "{lost:?}");

    sample.cluster.stop("cell-1").await;
    sample.fsck(&[]).await.ok();
    sample.cluster.up("cell-1").await;
    assert_eq!(damaged_files(&sample.cluster, "cell-1", "index").await, 0.0);
}

#[tokio::test]
async fn a_journal_that_loses_its_removals_brings_nothing_back_and_leaks_no_file() {
    let mut sample = Sample::new().await;
    let journal = sample.folder().join("index/0.jnl");
    sample.write(0..12).await;
    sample.write_doomed().await;
    let before_removals = written_bytes(&journal);
    sample.remove_doomed(false).await;
    sample.write(12..16).await;

    sample.cluster.kill("cell-1");
    Damage::Cut { at: before_removals }.apply(&journal);
    sample.cluster.up("cell-1").await;
    assert_eq!(sample.check().await, [12, 13, 14, 15]);

    sample.cluster.kill("cell-1");
    fs::remove_dir_all(sample.folder().join("index")).unwrap();
    sample.cluster.up("cell-1").await;
    assert_eq!(files_under(&sample.folder().join("cas")), Vec::<PathBuf>::new());
    assert!(lost_entries(&sample.cluster).await >= 24.0);
    assert_eq!(sample.check().await.len(), 16);
}

#[tokio::test]
async fn fsck_names_a_damaged_journal_or_table_and_repairs_it() {
    let mut sample = Sample::full().await;
    sample.cluster.stop("cell-1").await;
    let (journal, table) = (sample.folder().join("index/0.jnl"), sample.table());
    for file in [&journal, &table] {
        Damage::FlipBit { at: written_bytes(file) / 2, bit: 0 }.apply(file);
    }
    let found = sample.fsck(&[]).await;
    for file in [&journal, &table] {
        assert!(found.stdout.contains(&format!("{} is damaged", file.display())), "{found:?}");
    }
    assert!(found.failure().contains("--repair"));
    assert!(sample.fsck(&["--repair"]).await.ok().ends_with("2 faults, 2 repaired"));
    sample.fsck(&[]).await.ok();
    sample.cluster.up("cell-1").await;
    assert!(sample.check().await.len() <= 2);
}

#[tokio::test]
async fn a_table_that_is_damaged_before_a_start_or_during_a_run_heals_and_holds_up_no_purge() {
    let mut sample = Sample::full().await;
    sample.cluster.stop("cell-1").await;
    Damage::FlipBit { at: 100, bit: 0 }.apply(&sample.table());
    sample.cluster.up("cell-1").await;
    assert_eq!(sample.check().await, [0; 0], "the journal still has what the table lost");
    assert_eq!(damaged_files(&sample.cluster, "cell-1", "index").await, 1.0);

    // The cell keeps the blocks that it has read, and meets no damage in those. So this needs a table that is new.
    let has_met_damage = || sample.cluster.process("cell-1").log().contains("is being repaired");
    until("the cell meets the damage", async || {
        sample.compact().await;
        if !has_met_damage() && !sample.tables().is_empty() {
            let table = sample.table();
            Damage::Noise { at: 0, length: written_bytes(&table) / 2 }.apply(&table);
            let _ = sample.cluster.run(&["ls", "--tenant", A]).await;
        }
        has_met_damage()
    })
    .await;
    until("it is repaired", async || damaged_files(&sample.cluster, "cell-1", "index").await >= 2.0).await;
    eventually("writes are taken again", async || sample.client.write(b"anything").await.ok()).await;
    assert_eq!(sample.check().await, [0; 0]);
    sample.cluster.run(&["tenant", "purge", A]).await.ok();
    assert_eq!(files_under(&sample.folder().join("cas")), Vec::<PathBuf>::new());
}

#[tokio::test]
async fn a_damaged_format_file_or_removal_log_is_written_anew_and_costs_nothing() {
    let mut sample = Sample::full().await;
    // The first makes it "cell 3".
    let cell_number = "cellgate data 1\ncell ".len() as u64;
    for (name, kind, damage) in [
        ("FORMAT", "format", Damage::FlipBit { at: cell_number, bit: 1 }),
        ("FORMAT", "format", Damage::Cut { at: 0 }),
        ("FORMAT.copy", "format", Damage::FlipBit { at: cell_number, bit: 1 }),
        ("removals", "removals", Damage::Cut { at: 120 }),
        ("removals", "removals", Damage::FlipBit { at: 30, bit: 0 }),
    ] {
        sample.cluster.stop("cell-1").await;
        damage.apply(&sample.folder().join(name));
        assert!(sample.fsck(&[]).await.stdout.contains(&format!("{name} is damaged")), "{name} {damage:?}");
        sample.cluster.up("cell-1").await;
        assert_eq!(damaged_files(&sample.cluster, "cell-1", kind).await, 1.0, "{name} {damage:?}");
    }
    assert_eq!(sample.check().await, [0; 0]);
}
