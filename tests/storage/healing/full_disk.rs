//! Cells whose disk has no byte left.

use std::{fs, io::Write, path::PathBuf, process::Command};

use cellgate_proto::{Digest, reapi::BatchReadBlobsRequest};
use tonic::Code;

use super::A;
use crate::support::{damage::files_under, *};

const B: &str = "spoke-bb";
const MIB: usize = 1 << 20;

/// A cell on a small disk of its own, which only its process has mounted.
struct SmallCell {
    process: Process,
    /// The disk, as the test reaches it.
    disk: PathBuf,
}

impl SmallCell {
    /// In place of a cell that has run on its usual folder.
    async fn start(cluster: &mut Cluster, id: u32) -> Self {
        cluster.stop(&format!("cell-{id}")).await;
        let (disk, ops_port) = (cluster.scratch().join("disk"), cluster.port(&format!("ops-cell-{id}")));
        fs::create_dir(&disk).unwrap();
        let script = "mount -t tmpfs -o size=64m tmpfs \"$1\" && \
            exec \"$0\" cell --id \"$2\" --threads 1 --data-dir \"$1/data\" --ops-listen \"$3\"";
        let mut command = Command::new(tools::program("unshare"));
        command.args(["-Urm", "sh", "-c", script]).arg(&cluster.program).arg(&disk);
        command.args([id.to_string(), format!("127.0.0.1:{ops_port}")]).env("CELLGATE_DIR", cluster.dir());
        let mut process = Process::spawn(command, &cluster.scratch().join("small.log"), ops_port);
        process.until_ready().await;
        cluster.until("the cell is up", |status| status.cells.iter().all(|cell| cell.healthy || cell.external)).await;
        let disk = format!("/proc/{}/root{}", process.id(), disk.display()).into();
        Self { process, disk }
    }

    fn take_all_room(&self) {
        let mut filler = fs::File::options().create(true).append(true).open(self.disk.join("filler")).unwrap();
        while filler.write_all(&[1; 4096]).is_ok() {}
    }

    async fn fill(&self, cluster: &Cluster) {
        self.take_all_room();
        cluster
            .until("the cell is full", |status| status.cells.iter().any(|cell| cell.health.contains("is full")))
            .await;
        self.take_all_room();
    }

    fn content_files(&self) -> usize {
        files_under(&self.disk.join("data/cas")).len()
    }
}

fn output(seed: u64) -> bytes::Bytes {
    [noise(seed, 100), text(seed, 30_000), noise(seed, MIB + 7), text(seed, 3 * MIB)][seed as usize % 4].clone()
}

async fn build_all(client: &Client) {
    for seed in 0..8 {
        client.build(&seed.to_string(), &output(seed)).await.unwrap();
    }
}

/// By every way of reading.
async fn assert_all_are_served(client: &Client) {
    let digests: Vec<Digest> = (0..8).map(|seed| sha256(&output(seed))).collect();
    assert_eq!(client.missing(&[&digests[..], &[sha256(b"never written")]].concat()).await.unwrap(), 1);
    for (seed, digest) in (0u64..).zip(&digests) {
        let data = output(seed);
        client.get_result(&seed.to_string()).await.unwrap();
        client.read(digest).await.unwrap();
        let half = data.len() / 2;
        assert!(
            client.read_range(client.read_name(digest, false), half as i64, 20).await.unwrap() == data[half..][..20]
        );
        let frames = client.read_range(client.read_name(digest, true), 0, 0).await.unwrap();
        assert!(zstd::decode_all(&frames[..]).unwrap() == data);
    }
    let digests = [0, 1, 2].map(|seed: usize| digests[seed].to_reapi()).into();
    let request = BatchReadBlobsRequest { instance_name: client.instance.clone(), digests, ..Default::default() };
    let answers = client.cas().batch_read_blobs(request).await.unwrap().into_inner().responses;
    assert!(answers.len() == 3 && (0..).zip(answers).all(|(seed, answer)| answer.data == output(seed)));
    assert_eq!(code(client.read(&sha256(b"never written")).await), Code::NotFound);
    assert_eq!(code(client.get_result("never built").await), Code::NotFound);
}

#[tokio::test]
async fn a_tenant_that_moves_onto_a_full_cell_is_served_until_there_is_room() {
    let config = |owner| [cell(1, ""), cell(2, "capacity_gib = 1"), tenant(A, &format!("cell = {owner}"))];
    let mut cluster = Cluster::start(&config(1)).await;
    let small = SmallCell::start(&mut cluster, 2).await;
    let client = cluster.client(A).await;
    build_all(&client).await;
    let rogue = client.with_key(Some(&cluster.key_with(A, "rogue", &[]).await));
    rogue.build("poisoned", b"poison").await.unwrap();
    small.fill(&cluster).await;

    cluster.configure(&config(2)).await;
    until("the full cell owns the tenant", async || code(client.write(b"new").await) == Code::ResourceExhausted).await;
    assert_all_are_served(&client).await;
    client.get_result("poisoned").await.unwrap();
    cluster.run(&["invalidate", "--account", "rogue"]).await.ok();
    assert_eq!(code(client.get_result("poisoned").await), Code::NotFound);
    assert_eq!(small.content_files(), 0);

    fs::remove_file(small.disk.join("filler")).unwrap();
    until("the move goes on", async || small.content_files() == 4).await;
    assert_all_are_served(&client).await;
}

#[tokio::test]
async fn a_full_replica_serves_what_its_owner_has() {
    let config = [cell(1, ""), cell(2, "capacity_gib = 1\nregion = \"far\""), tenant(A, "cell = 1\nreplicas = [2]")];
    let mut cluster = Cluster::start(&config).await;
    let small = SmallCell::start(&mut cluster, 2).await;
    cluster.set_arguments("router-far", &["--region", "far"]);
    cluster.up("router-far").await;
    let near = cluster.client(A).await;
    let far = Client::new(&cluster.address("router-far"), A, Some(&near.key));
    build_all(&near).await;
    near.build("replaced", b"first").await.unwrap();
    far.get_result("replaced").await.unwrap();
    small.fill(&cluster).await;

    assert_all_are_served(&far).await;
    let second = near.build("replaced", b"second").await.unwrap().output_files;
    until("the replica serves the new result", async || {
        far.get_result("replaced").await.unwrap().output_files == second
    })
    .await;
    assert!(small.process.metric("cellgate_cell_peer_fetches_total", &[A]).await >= 16.0);
}

#[tokio::test]
async fn a_full_cell_serves_from_the_external_cache_that_it_imports() {
    let outside = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let theirs = outside.client(A).await;
    build_all(&theirs).await;
    let mut cluster = Cluster::new().await;
    fs::write(cluster.dir().join("outside.token"), &theirs.key).unwrap();
    let external = format!(
        "[[cells]]\nid = 9\naddress = \"grpc://{}\"\nexternal = true\ncredential_file = \"outside.token\"\n",
        outside.address("router")
    );
    let config = |owner| [cell(1, "capacity_gib = 1"), external.clone(), tenant(A, &format!("cell = {owner}"))];
    cluster.start_with(&config(9)).await;
    let small = SmallCell::start(&mut cluster, 1).await;
    let client = cluster.client(A).await;
    small.fill(&cluster).await;

    cluster.configure(&config(1)).await;
    until("the full cell owns the tenant", async || code(client.write(b"new").await) == Code::ResourceExhausted).await;
    assert_all_are_served(&client).await;
}

#[tokio::test]
async fn at_zero_free_bytes_eviction_and_purge_free_the_disk() {
    let config = |budget: &str| [cell(1, "capacity_gib = 1"), tenant(A, budget), tenant(B, "")];
    let mut cluster = Cluster::start(&config("")).await;
    let small = SmallCell::start(&mut cluster, 1).await;
    let (evicted, purged) = (cluster.client(A).await, cluster.client(B).await);
    let shared = purged.write(&noise(9, MIB)).await.unwrap();
    for seed in 0..10 {
        evicted.write(&noise(seed, MIB)).await.unwrap();
        purged.write(&noise(100 + seed, MIB)).await.unwrap();
    }
    for seed in 0..300 {
        purged.write(&noise(seed, 200)).await.unwrap();
    }

    small.fill(&cluster).await;
    cluster.configure(&config("cache_gib = 0.004")).await;
    until("the budget holds", async || small.content_files() == 14).await;

    // Something that goes on filling the disk takes the reserve as well.
    small.fill(&cluster).await;
    fs::write(small.disk.join("data/reserve"), "").unwrap();
    small.take_all_room();
    cluster.run(&["tenant", "purge", B]).await.ok();
    assert_eq!(small.content_files(), 4);
    evicted.read(&shared).await.unwrap();
    eventually("writes are taken again", async || purged.write(&noise(0, MIB)).await.ok()).await;
}
