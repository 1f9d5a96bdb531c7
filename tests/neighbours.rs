//! Whatever one tenant does, its neighbour fails no call, and router and cell keep to their memory. No limit is set.

use cellgate_load::{Account, Endpoint, Strain, on_own_thread};
use cellgate_model::Credentials;
use cellgate_net::Dialer;

use crate::support::*;

const QUIET: &str = "spoke-quiet";
const MEMORY_MIB: u64 = 512;

async fn account(cluster: &Cluster, tenant: &str) -> Account {
    let address = cellgate_config::parse_address(&format!("grpc://{}", cluster.address("router")), 0).unwrap();
    let endpoint = Endpoint::new(Dialer::to_outsider(&address, &Credentials::default()).unwrap()).unwrap();
    Account { endpoint, instance: tenant.into(), key: cluster.key(tenant).await }
}

async fn neighbour_is_unharmed_by(strain: Strain) {
    cellgate_net::server::raise_file_limit();
    let heavy_names: Vec<_> = (0..strain.tenants()).map(|number| format!("spoke-heavy-{number}")).collect();
    let mut config = vec![cell(1, &strain.cell_keys()), tenant(QUIET, "")];
    config.extend(heavy_names.iter().map(|name| tenant(name, &strain.tenant_keys())));
    let mut cluster = Cluster::new().await;
    // With one thread in each process, the tenants share all that can be shared.
    for name in ["router", "cell-1"] {
        cluster.set_arguments(name, &["--threads", "1", "--memory-mib", &MEMORY_MIB.to_string()]);
    }
    cluster.start_with(&config).await;
    let quiet = account(&cluster, QUIET).await;
    let mut heavy = Vec::new();
    for name in &heavy_names {
        heavy.push(account(&cluster, name).await);
    }
    let log_before = cluster.process("topology").log();

    let outcome = on_own_thread(async move || strain.run(&heavy, quiet, PATIENCE).await).await;
    let peaks = ["router", "cell-1"].map(|name| cluster.process(name).peak_resident_mib());
    let summary = format!("a tenant {}; router and cell peak at {peaks:?} MiB", strain.description());
    let observed = outcome.unwrap_or_else(|error| panic!("{summary}: {error:#}"));
    eprintln!("{summary}: {observed:?}");
    assert!(peaks.iter().all(|peak| *peak <= MEMORY_MIB), "{summary}");

    assert!(cluster.status().await.cells[0].healthy);
    assert_eq!(cluster.process("router").metric("cellgate_router_cell_failures_total", &[]).await, 0.0);
    // Topology logs each change of a cell's health, so this also finds a fall that has passed.
    let log = cluster.process("topology").log();
    assert!(log_before.contains("the cell is"), "{log_before}");
    assert!(!log[log_before.len()..].contains("the cell is"), "{log}");
}

macro_rules! strains {
    ($($test:ident: $strain:ident,)*) => {$(
        #[tokio::test]
        async fn $test() {
            neighbour_is_unharmed_by(Strain::$strain).await;
        }
    )*};
}

strains! {
    unread_batches: UnreadBatches,
    stalled_downloads: StalledDownloads,
    stalled_http_downloads: StalledHttpDownloads,
    stalled_downloads_on_many_connections: StalledConnections,
    stalled_calls_of_several_tenants: StalledTenants,
    stalled_uploads: StalledUploads,
    stalled_batch_writes: StalledBatchWrites,
    a_write_that_evicts_50_000_entries: Eviction,
    results_with_huge_trees: HugeTrees,
    broken_uploads_near_the_capacity: BrokenUploads,
    open_uploads_near_the_capacity: OpenUploads,
}
