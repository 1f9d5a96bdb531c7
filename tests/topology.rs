//! Topology, on each kind of database.

mod clocks;
mod operating;
mod postgres;
mod registry;
mod replicas;

use crate::support::{Cluster, Postgres};

/// A cluster folder whose topology will use `database`, or else SQLite.
async fn cluster_on(database: Option<&Postgres>) -> Cluster {
    let mut cluster = Cluster::new().await;
    cluster.topology_keys = database.map(|database| format!("database = \"{}\"", database.url())).unwrap_or_default();
    cluster
}

macro_rules! on_both_databases {
    ($($area:ident::$test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn sqlite() {
                super::$area::$test(super::cluster_on(None).await).await;
            }

            #[tokio::test]
            async fn postgres() {
                let database = crate::support::Postgres::start().await;
                super::$area::$test(super::cluster_on(Some(&database)).await).await;
            }
        }
    )*};
}

on_both_databases! {
    operating::edits_are_followed_planned_and_refused,
    operating::builds_go_on_and_processes_restart_without_topology,
    operating::one_process_holds_a_cell_id,
    operating::a_restored_state_is_taken_though_its_version_is_lower,
    registry::a_retried_registration_is_told_the_same_ids,
    registry::claims_are_all_or_none_and_guarded,
    registry::classify_sequences_metadata_and_roles,
}
