//! Damages a random range of a random file of a stopped process, and checks that every promise holds.
//!
//! `CELLGATE_DAMAGE_SEED` and `CELLGATE_DAMAGE_ROUNDS` give other and longer runs.

use std::path::PathBuf;

use super::{A, sample::Sample};
use crate::support::{
    damage::{Damage, damage_a_file, files_under},
    *,
};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[tokio::test]
async fn no_damage_to_any_file_of_a_stopped_process_breaks_a_promise() {
    let mut sample = Sample::full().await;
    let first = setting("CELLGATE_DAMAGE_SEED", 1) << 32;
    for seed in first..first + setting("CELLGATE_DAMAGE_ROUNDS", 12) {
        let name = ["cell-1", "topology", "cell-1", "cell-1", "router", "cell-1"][seed as usize % 6];
        if noise(seed, 1)[0].is_multiple_of(2) {
            sample.cluster.kill(name);
        } else {
            sample.cluster.stop(name).await;
        }
        let (file, damage) = damage_a_file(&sample.cluster.dir().join(name), seed);
        println!("round {}: {damage:?} in {}", seed - first, file.display());
        sample.cluster.up(name).await;
        sample.cluster.until("the cell is up", |status| status.cells[0].healthy).await;

        let lost = sample.check().await;
        let allowed = match damage {
            _ if !file.starts_with(sample.folder().join("index")) => {
                usize::from(file.starts_with(sample.folder().join("cas")))
            }
            // A commit holds one write here, and a block of a table holds some dozens.
            Damage::FlipBit { .. } if file.extension().is_some() => 1,
            Damage::Zeros { length, .. } | Damage::Noise { length, .. } if file.extension().is_some() => {
                2 + length as usize / 400
            }
            _ => usize::MAX,
        };
        assert!(lost.len() <= allowed, "it cost the builds {lost:?}");
    }

    sample.cluster.run(&["tenant", "purge", A]).await.ok();
    sample.cluster.stop("cell-1").await;
    assert_eq!(files_under(&sample.folder().join("cas")), Vec::<PathBuf>::new());
    sample.fsck(&[]).await.ok();
}
