//! A cache that is too small, and calls that wait, as status and the page tell them.

use cellgate_proto::v1::{RouterReport, cluster_service_client::ClusterServiceClient};

use crate::support::{Cluster, cell, http, noise, tenant, until};

async fn page(cluster: &Cluster) -> String {
    let url = format!("http://127.0.0.1:{}/", cluster.process("topology").ops_port);
    http().get(url).send().await.unwrap().text().await.unwrap()
}

#[tokio::test]
async fn a_full_tenant_or_cell_is_a_trouble_that_names_its_cure() {
    let config = |budget: &str| {
        let small = tenant("spoke-small", &format!("cell = 1\ncache_gib = {budget}"));
        [cell(1, ""), cell(2, "capacity_gib = 0.004"), small, tenant("spoke-vast", "cell = 2")]
    };
    let mut cluster = Cluster::start(&config("0.004")).await;
    assert!(cluster.status().await.tenants.iter().all(|tenant| tenant.eviction_age_seconds.is_none()));
    for name in ["spoke-small", "spoke-vast"] {
        let client = cluster.client(name).await;
        for seed in 0..32 {
            client.write(&noise(seed, 256 << 10)).await.unwrap();
        }
        cluster.until_tenant(name, "its age is reported", |tenant| tenant.eviction_age_seconds.is_some()).await;
    }
    let cures = ["Raise its cache_gib.", "Raise capacity_gib of cell 2."];
    until("the page names both cures", async || {
        let page = page(&cluster).await;
        cures.iter().all(|cure| page.contains(cure))
    })
    .await;
    let text = cluster.run(&["status"]).await.ok();
    for (name, cure) in ["spoke-small", "spoke-vast"].into_iter().zip(cures) {
        assert!(text.lines().any(|line| line.starts_with(name) && line.contains("evicts after")), "{text}");
        assert!(text.lines().any(|line| line.starts_with(name) && line.ends_with(cure)), "{text}");
    }

    cluster.configure(&config("1")).await;
    assert!(!page(&cluster).await.contains("spoke-small is full"));
}

#[tokio::test]
async fn the_tenants_that_wait_are_named_with_their_longest_wait() {
    let mut cluster = Cluster::new().await;
    cluster.write_config(&[
        cell(1, ""),
        tenant("spoke-flood", ""),
        tenant("spoke-idle", ""),
        tenant("spoke-quiet", ""),
    ]);
    cluster.up("topology").await;
    let mut topology = ClusterServiceClient::new(cluster.channel("topology", "router"));
    let mut report = async |process: &str, flood: f64, quiet: f64| {
        let queue_waits = [("spoke-flood".into(), flood), ("spoke-quiet".into(), quiet)].into();
        topology.report(RouterReport { process: process.into(), queue_waits, ..Default::default() }).await.unwrap();
    };

    until("the longest wait of two routers shows", async || {
        report("one", 0.25, 0.001).await;
        report("two", 0.03, f64::NAN).await;
        let waits: Vec<_> = cluster.status().await.tenants.iter().map(|tenant| tenant.wait_seconds).collect();
        waits == [Some(0.25), None, Some(0.001)]
    })
    .await;
    until("the flood alone is listed, and is no trouble", async || {
        report("one", 0.25, 0.001).await;
        let (page, text) = (page(&cluster).await, cluster.run(&["status"]).await.ok());
        assert!(!page.contains("busy tenants") && !text.contains("busy tenants"));
        page.contains(">250 ms<") && text.contains("calls wait 250 ms") && text.matches("calls wait").count() == 1
    })
    .await;
    until("it is a trouble when both wait", async || {
        report("one", 0.25, 0.2).await;
        page(&cluster).await.contains("Calls wait over 100 ms for 2 of 2 busy tenants")
    })
    .await;
}
