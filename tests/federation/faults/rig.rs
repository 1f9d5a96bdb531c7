//! Three cells behind links that can be cut, of which the second has a bucket. Two tenants keep them busy: one with a
//! synchronous standby, and one without.

use std::time::Duration;

use cellgate_model::status::Status;
use tokio::task::JoinSet;

use super::{Dice, builds::Builds};
use crate::{
    federation::{A, B},
    support::*,
};

pub const CELLS: [&str; 3] = ["cell-1", "cell-2", "cell-3"];
/// The cell that is the standby of the mirrored tenant.
pub const STANDBY: u64 = 3;

const OBJECT_STORE: &str =
    r#"object_store = { url = "s3://cache/two", endpoint = "http://127.0.0.1:@to-s3@", region = "us-east-1" }"#;

/// What config.toml says.
#[derive(Clone, Copy)]
pub struct Layout {
    pub mirrored_on: u64,
    /// Without it, topology places the tenant, and takes it off a dead cell after a second.
    pub lone_on: Option<u64>,
    pub unlisted_cell: Option<u64>,
}

impl Layout {
    fn config(self) -> Vec<String> {
        let listed = (1..=3).filter(|id| self.unlisted_cell != Some(*id));
        let cells = listed.map(|id| {
            let store = if id == 2 { OBJECT_STORE } else { "" };
            format!("[[cells]]\nid = {id}\naddress = \"127.0.0.1:@to-cell-{id}@\"\n{store}\n")
        });
        let others = [
            "[limits]\nreassign_after_secs = 1\n".to_owned(),
            tenant(A, &format!("cell = {}\nstandby = {STANDBY}\nstandby_mode = \"sync\"", self.mirrored_on)),
            tenant(B, &self.lone_on.map(|cell| format!("cell = {cell}")).unwrap_or_default()),
        ];
        cells.chain(others).collect()
    }
}

pub struct Rig {
    // First, so that they end before the cluster does.
    workers: JoinSet<()>,
    pub cluster: Cluster,
    pub dice: Dice,
    pub links: Vec<Link>,
    pub bucket_proxy: BucketProxy,
    _bucket: Bucket,
    pub layout: Layout,
    pub mirrored: Builds,
    pub lone: Builds,
}

impl Rig {
    pub async fn start(mut dice: Dice) -> Self {
        let mut cluster = Cluster::new().await;
        let bucket = Bucket::start(&mut cluster).await;
        let bucket_proxy = BucketProxy::new(cluster.port("to-s3"), cluster.port("s3")).await;
        let mut links = Vec::new();
        for name in CELLS {
            for (link, to) in [(format!("to-{name}"), name), (format!("from-{name}"), "topology")] {
                links.push(Link::new(cluster.port(&link), cluster.port(to)).await);
            }
            let topology = cluster.address(&format!("from-{name}"));
            cluster.set_arguments(name, &["--listen", &cluster.address(name), "--topology", &topology]);
        }
        let layout = Layout { mirrored_on: 1, lone_on: Some(1), unlisted_cell: None };
        cluster.start_with(&layout.config()).await;
        let mirrored = Builds::new(&cluster, A, 0).await;
        let lone = Builds::new(&cluster, B, 1).await;
        let mut workers = JoinSet::new();
        for (worker, builds) in [&mirrored, &lone].into_iter().cycle().take(6).enumerate() {
            workers.spawn(builds.clone().work(worker, Dice(dice.roll(1 << 60))));
        }
        Self { workers, cluster, dice, links, bucket_proxy, _bucket: bucket, layout, mirrored, lone }
    }

    pub fn edit(&mut self, layout: Layout) {
        self.layout = layout;
        self.cluster.write_config(&layout.config());
    }

    /// Sends both tenants to cells that the dice choose.
    pub fn shuffle(&mut self) {
        let mirrored_on = 1 + self.dice.roll(2);
        let lone_on = Some(1 + self.dice.roll(3));
        self.edit(Layout { mirrored_on, lone_on, unlisted_cell: None });
    }

    /// How long a fault lasts is part of the fault. Nothing is waited for here.
    pub async fn let_it_last(&mut self, max_millis: u64) {
        tokio::time::sleep(Duration::from_millis(200 + self.dice.roll(max_millis))).await;
    }

    /// Waits until every tenant is where config.toml wants it, with all of its copies merged and its standby level.
    pub async fn rest(&self) {
        let Layout { mirrored_on, lone_on, .. } = self.layout;
        let is_at_rest = |status: &Status| {
            let [mirrored, lone] = &status.tenants[..] else { return false };
            status.cells.iter().all(|cell| cell.healthy && cell.has_reported())
                && status.tenants.iter().all(|tenant| !tenant.moving && tenant.away.is_empty())
                && u64::from(mirrored.cell) == mirrored_on
                && mirrored.standby_caught_up
                && lone_on.is_none_or(|cell| u64::from(lone.cell) == cell)
        };
        self.cluster.until_applied().await;
        self.cluster.until("all is at rest", is_at_rest).await;
    }

    pub async fn poison(&self) {
        tokio::join!(self.mirrored.poison(), self.lone.poison());
    }

    /// It has to hold also for the cells that do not answer.
    pub async fn invalidate(&self) {
        let outcome = self.cluster.run(&["invalidate", "--account", "rogue"]).await;
        assert!(outcome.stdout.starts_with("removed"), "{outcome:?}");
    }

    pub async fn verify(&self) {
        self.rest().await;
        tokio::join!(self.mirrored.verify(), self.lone.verify());
    }

    /// A worker ends only by a failed assertion.
    pub fn check_workers(&mut self) {
        self.workers.try_join_next().transpose().unwrap();
    }

    pub async fn finish(mut self) {
        self.rest().await;
        self.check_workers();
        self.workers.shutdown().await;
        tokio::join!(self.mirrored.verify_finally(), self.lone.verify_finally());
    }
}
