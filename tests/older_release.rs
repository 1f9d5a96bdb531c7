//! What needs the binary of an earlier release. No ordinary run includes it: use `scripts/older-release`.

use std::{env, path::PathBuf};

use tonic::Code;

use crate::support::*;

const MOVING: &str = "spoke-moving";
/// Their synchronous standbys are each other's owners, so a mixed pair of cells copies in both directions.
const MIRRORED: [&str; 2] = ["spoke-on-one", "spoke-on-two"];
const ROUTERS: [&str; 2] = ["router", "router-b"];

fn path_in(variable: &str) -> PathBuf {
    env::var_os(variable).unwrap_or_else(|| panic!("{variable} is not set: run scripts/older-release")).into()
}

fn old() -> PathBuf {
    path_in("CELLGATE_OLD_BINARY")
}

fn new() -> PathBuf {
    env!("CARGO_BIN_EXE_cellgate").into()
}

#[tokio::test]
#[ignore = "needs an older binary"]
async fn writes_a_set() {
    crate::formats::write_set(old(), &path_in("CELLGATE_NEW_SET")).await;
}

/// The order that docs/operations.md gives.
#[tokio::test]
#[ignore = "needs an older binary"]
async fn rolling_upgrade_from_topology_to_routers() {
    upgrade_in_order(["topology", "cell-1", "cell-2", "router", "router-b"]).await;
}

/// With the other order, every kind of process has met both releases of every other kind.
#[tokio::test]
#[ignore = "needs an older binary"]
async fn rolling_upgrade_from_routers_to_topology() {
    upgrade_in_order(["router", "router-b", "cell-1", "cell-2", "topology"]).await;
}

async fn upgrade_in_order(names: [&str; 5]) {
    let mut cluster = Cluster::empty();
    cluster.program = old();
    cluster.run(&["init"]).await.ok();
    let mirrored =
        |name, owner, standby| tenant(name, &format!("cell = {owner}\nstandby = {standby}\nstandby_mode = \"sync\""));
    let config = [
        cell(1, ""),
        cell(2, ""),
        tenant(MOVING, "cell = 1"),
        mirrored(MIRRORED[0], 1, 2),
        mirrored(MIRRORED[1], 2, 1),
    ];
    cluster.start_with(&config).await;
    cluster.up(ROUTERS[1]).await;
    let key = cluster.key(&[MOVING, MIRRORED[0], MIRRORED[1]].join(",")).await;
    let mut builds = Builds { key, stored: Vec::new() };
    builds.add(&cluster, "at the start").await;

    for name in names {
        // A router's own clients go elsewhere while it restarts. The other's must not notice anything.
        let steady_router = if name == ROUTERS[0] { ROUTERS[1] } else { ROUTERS[0] };
        let client = Client::new(&cluster.address(steady_router), MOVING, Some(&builds.key));
        let mut load = Load::start(&client).await;
        cluster.stop(name).await;
        cluster.program = new();
        cluster.up(name).await;
        load.goes_on().await;

        // Commands of both releases.
        for (program, cell) in [(old(), "2"), (new(), "1")] {
            cluster.program = program;
            cluster.run(&["tenant", "move", MOVING, cell]).await.ok();
            load.goes_on().await;
        }
        load.finish(&client).await;
        until_settled(&cluster).await;
        builds.add(&cluster, &format!("after {name}")).await;
        builds.assert_hits(&cluster).await;
        if name == "cell-1" {
            take_over_both_ways(&mut cluster, &mut builds).await;
        }
    }
}

/// Cell 1 is new and cell 2 is old. Each dies in turn, and the other must have all that was acknowledged.
async fn take_over_both_ways(cluster: &mut Cluster, builds: &mut Builds) {
    for (name, program, tenant, standby) in [("cell-1", new(), MIRRORED[0], 2), ("cell-2", old(), MIRRORED[1], 1)] {
        builds.add(cluster, &format!("before {name} dies")).await;
        cluster.kill(name);
        cluster.until_tenant(tenant, "the standby takes over", |tenant| tenant.cell == standby).await;
        cluster.until_applied().await;
        builds.assert_hits_of(cluster, tenant).await;
        cluster.program = program;
        cluster.up(name).await;
        until_settled(cluster).await;
        builds.assert_hits(cluster).await;
    }
}

async fn until_settled(cluster: &Cluster) {
    for (name, home) in MIRRORED.into_iter().zip(1..) {
        let what = "a tenant is at home, and its standby has caught up";
        cluster
            .until_tenant(name, what, |tenant| tenant.cell == home && !tenant.moving && tenant.standby_caught_up)
            .await;
    }
    cluster.until_applied().await;
}

/// Builds of all tenants, through both routers.
struct Builds {
    key: String,
    /// The names of the actions that every tenant has.
    stored: Vec<String>,
}

fn output(tenant: &str, action: &str) -> Vec<u8> {
    [format!("{tenant} {action}").as_bytes(), &noise(1, 100_000), &text(1, 500_000)].concat()
}

impl Builds {
    fn client(&self, cluster: &Cluster, router: &str, tenant: &str) -> Client {
        Client::new(&cluster.address(router), tenant, Some(&self.key))
    }

    async fn add(&mut self, cluster: &Cluster, stage: &str) {
        for router in ROUTERS {
            let action = format!("{stage} through {router}");
            for tenant in [MOVING, MIRRORED[0], MIRRORED[1]] {
                self.client(cluster, router, tenant).build(&action, &output(tenant, &action)).await.expect(&action);
            }
            self.stored.push(action);
        }
    }

    async fn assert_hits(&self, cluster: &Cluster) {
        for tenant in [MOVING, MIRRORED[0], MIRRORED[1]] {
            self.assert_hits_of(cluster, tenant).await;
        }
    }

    async fn assert_hits_of(&self, cluster: &Cluster, tenant: &str) {
        for router in ROUTERS {
            let client = self.client(cluster, router, tenant);
            for action in &self.stored {
                let digest = sha256(&output(tenant, action));
                assert_eq!(client.get_result(action).await.expect(action), Client::result_of(&[digest]));
                client.read(&digest).await.expect(action);
            }
            assert_eq!(code(client.get_result("never built").await), Code::NotFound);
        }
    }
}
