//! Budgets, sharing, crashes and bad disks.

mod healing;

use std::{fs, path::PathBuf, process::Command};

use cellgate_proto::Digest;
use tonic::Code;

use crate::support::{damage::files_under, *};

const QUIET: &str = "spoke-quiet";
const NOISY: &str = "spoke-noisy";
const MIB: usize = 1 << 20;

fn budget(mib: f64) -> String {
    format!("cache_gib = {}", mib / 1024.0)
}

#[tokio::test]
async fn a_noisy_tenant_leaves_a_quiet_one_whole_and_budgets_are_live() {
    let config = |noisy_mib| [cell(1, ""), tenant(QUIET, &budget(4.0)), tenant(NOISY, &budget(noisy_mib))];
    let mut cluster = Cluster::start(&config(4.0)).await;
    let (quiet, noisy) = (cluster.client(QUIET).await, cluster.client(NOISY).await);
    let kept = quiet.write(&noise(0, MIB)).await.unwrap();
    noisy.build("promised", &noise(1, MIB)).await.unwrap();
    for seed in 2..30 {
        noisy.get_result("promised").await.unwrap();
        noisy.write(&noise(seed, MIB / 2)).await.unwrap();
    }
    quiet.read(&kept).await.unwrap();
    noisy.read(&sha256(&noise(1, MIB))).await.unwrap();
    assert_eq!(code(noisy.read(&sha256(&noise(2, MIB / 2))).await), Code::NotFound);
    cluster
        .until_tenant(NOISY, "usage shows", |tenant| {
            (3 * MIB..=4 * MIB).contains(&(tenant.used_bytes as usize)) && tenant.evictions >= 22
        })
        .await;
    assert_eq!(cluster.process("cell-1").metric("cellgate_cell_used_bytes", &[QUIET]).await, MIB as f64);

    let too_large = noisy
        .send(
            Client::messages(&noisy.write_name(&Digest { size: 5 << 20, ..kept }, false), 0, b"first", 1)[..1].to_vec(),
        )
        .await
        .unwrap_err();
    assert!(too_large.code() == Code::ResourceExhausted && too_large.message().contains("cache_gib"), "{too_large}");
    cluster.configure(&config(1.25)).await;
    cluster.until_tenant(NOISY, "the smaller budget holds", |tenant| tenant.used_bytes <= 1_310_720).await;
}

#[tokio::test]
async fn an_unfinished_upload_counts_until_it_expires() {
    let config =
        |seconds: u32| [format!("[limits]\nunfinished_upload_secs = {seconds}\n"), cell(1, ""), tenant(QUIET, "")];
    let mut cluster = Cluster::start(&config(900)).await;
    let (client, data) = (cluster.client(QUIET).await, noise(1, 3 * MIB));
    client
        .send(Client::messages(&client.write_name(&sha256(&data), false), 0, &data, MIB)[..2].to_vec())
        .await
        .unwrap_err();
    cluster.until_tenant(QUIET, "it counts", |tenant| tenant.used_bytes == 2 << 20).await;
    cluster.configure(&config(1)).await;
    cluster.until_tenant(QUIET, "it expires", |tenant| tenant.used_bytes == 0).await;
    until("its file goes", async || files_under(&cluster.dir().join("cell-1/tmp")).is_empty()).await;
}

#[tokio::test]
async fn equal_content_takes_disk_once_unseen_and_goes_with_its_last_holder() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(QUIET, ""), tenant(NOISY, "")]).await;
    let (first, second, data) = (cluster.client(QUIET).await, cluster.client(NOISY).await, text(1, 4 * MIB));
    let (digest, cas) = (first.write(&data).await.unwrap(), cluster.dir().join("cell-1/cas"));
    assert_eq!(
        code(second.write_as(&digest, &data[..MIB]).await),
        Code::InvalidArgument,
        "no shortcut for another's blob"
    );
    second.write(&data).await.unwrap();
    let files = files_under(&cas);
    assert!(files.len() == 1 && fs::metadata(&files[0]).unwrap().len() < 100_000);
    cluster.until_tenant(NOISY, "each is charged in full", |tenant| tenant.used_bytes == digest.size).await;

    cluster.run(&["tenant", "purge", QUIET]).await.ok();
    cluster.kill("cell-1");
    cluster.up("cell-1").await;
    assert_eq!(code(first.read(&digest).await), Code::NotFound);
    second.read(&digest).await.unwrap();
    cluster.run(&["tenant", "purge", NOISY]).await.ok();
    assert_eq!(files_under(&cas), Vec::<PathBuf>::new());
    first.write(b"a purged tenant goes on").await.unwrap();
}

#[tokio::test]
async fn many_kills_under_writes_and_eviction_lose_nothing_and_leak_nothing() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(QUIET, ""), tenant(NOISY, &budget(2.0))]).await;
    let clients = [cluster.client(QUIET).await, cluster.client(NOISY).await];
    let (data_dir, mut acknowledged) = (cluster.dir().join("cell-1"), Vec::new());
    let content = |seed: u64| noise(seed, [200, 9000, 70_000, 400_000][seed as usize % 4]);
    for round in 0..12 {
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        let mut writers = tokio::task::JoinSet::new();
        for writer in 0..6 {
            let (client, sender) = (clients[writer as usize % 2].clone(), sender.clone());
            // Each pair of writers stores the same content, so eviction meets shared files.
            writers.spawn(async move {
                for seed in (0..500).map(|step| round * 10_000 + writer / 2 * 1000 + step) {
                    if client.build(&seed.to_string(), &content(seed)).await.is_ok() && client.instance == QUIET {
                        sender.send(seed).unwrap();
                    }
                }
            });
        }
        for _ in 0..10 + round * 7 % 13 {
            acknowledged.push(receiver.recv().await.unwrap());
        }
        cluster.kill("cell-1");
        writers.shutdown().await;
        acknowledged.extend(std::iter::from_fn(|| receiver.try_recv().ok()));
        cluster.up("cell-1").await;
    }
    for seed in acknowledged {
        clients[0].get_result(&seed.to_string()).await.unwrap();
        clients[0].read(&sha256(&content(seed))).await.unwrap();
    }
    for name in [QUIET, NOISY] {
        cluster.run(&["tenant", "purge", name]).await.ok();
    }
    cluster.stop("cell-1").await;
    assert_eq!(
        [files_under(&data_dir.join("cas")), files_under(&data_dir.join("tmp"))].concat(),
        Vec::<PathBuf>::new()
    );
    assert!(
        cluster.run(&["fsck", data_dir.to_str().unwrap()]).await.ok().starts_with("1 entries, 1 contents"),
        "only the probe is left"
    );
    let mut ids: Vec<_> = cluster.audit("cell-1").iter().map(|record| record["id"].as_u64().unwrap()).collect();
    let count = ids.len();
    ids.sort_unstable();
    ids.dedup();
    assert_eq!(ids.len(), count, "an audit id was used twice");
}

#[tokio::test]
async fn damage_fails_the_read_and_fsck_finds_it() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(QUIET, "")]).await;
    let (client, data, data_dir) = (cluster.client(QUIET).await, noise(1, 2 * MIB), cluster.dir().join("cell-1"));
    let damage = || {
        let path = &files_under(&data_dir.join("cas"))[0];
        let mut bytes = fs::read(path).unwrap();
        bytes[MIB] ^= 1;
        fs::write(path, bytes).unwrap();
    };
    client.build("action", &data).await.unwrap();
    damage();
    assert_eq!(code(client.read(&sha256(&data)).await), Code::DataLoss);
    assert_eq!(
        (client.missing(&[sha256(&data)]).await.unwrap(), code(client.get_result("action").await)),
        (1, Code::NotFound)
    );
    client.read(&client.write(&data).await.unwrap()).await.unwrap();

    let fsck = ["fsck", data_dir.to_str().unwrap(), "--repair"];
    assert!(cluster.run(&fsck).await.failure().contains("in use"));
    cluster.stop("cell-1").await;
    damage();
    let found = cluster.run(&fsck[..2]).await;
    assert!(found.stdout.contains(&sha256(&data).hash.hex()) && !found.succeeded);
    cluster.run(&fsck).await.ok();
    cluster.up("cell-1").await;
    assert_eq!(client.missing(&[sha256(&data)]).await.unwrap(), 1);
    client.read(&client.write(&data).await.unwrap()).await.unwrap();
}

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let mut cluster = Cluster::start(&[cell(1, "capacity_gib = 1"), tenant(QUIET, "")]).await;
    cluster.stop("cell-1").await;
    let (disk, ops_port) = (cluster.scratch().join("disk"), cluster.port("ops-cell-1"));
    fs::create_dir(&disk).unwrap();
    let mut command = Command::new(tools::program("unshare"));
    let script =
        "mount -t tmpfs -o size=48m tmpfs \"$1\" && exec \"$0\" cell --id 1 --data-dir \"$1/data\" --ops-listen \"$2\"";
    command
        .args(["-Urm", "sh", "-c", script, env!("CARGO_BIN_EXE_cellgate")])
        .arg(&disk)
        .arg(format!("127.0.0.1:{ops_port}"))
        .env("CELLGATE_DIR", cluster.dir());
    let mut cell = Process::spawn(command, &cluster.scratch().join("full.log"), ops_port);
    cell.until_ready().await;
    let client = cluster.client(QUIET).await;
    let mut stored = vec![client.write(&noise(0, MIB)).await.unwrap()];

    let filler = PathBuf::from(format!("/proc/{}/root{}/filler", cell.id(), disk.display()));
    fs::write(&filler, vec![1; 64 * MIB]).unwrap_err();
    // Small writes reach the index before the cell has noticed, so that fails too.
    let mut seed = 0;
    let refusal = eventually("a write is refused", async || {
        seed += 1;
        client.write(&noise(seed, 30_000)).await.map(|digest| stored.push(digest)).err()
    })
    .await;
    assert!(refusal.code() == Code::ResourceExhausted && refusal.message().contains("disk is full"), "{refusal}");
    assert_eq!(code(client.write(&noise(0, 2 * MIB)).await), Code::ResourceExhausted);
    client.read(&stored[0]).await.unwrap();
    cluster.until("status says why", |status| status.cells[0].health.contains("disk is full")).await;

    fs::remove_file(filler).unwrap();
    stored.push(eventually("writes work again", async || client.write(&noise(0, 2 * MIB)).await.ok()).await);
    for digest in &stored {
        client.read(digest).await.unwrap();
    }
}

#[tokio::test]
async fn an_accounts_keys_are_warm_after_a_restart() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(QUIET, "")]).await;
    let (client, mut digests) = (cluster.client(QUIET).await, Vec::new());
    for seed in 0..50 {
        digests.push(client.write(&noise(seed, 100)).await.unwrap());
    }
    client.missing(&digests).await.unwrap();
    for key in [client.key.clone(), cluster.key_with(QUIET, "newcomer", &[]).await] {
        cluster.stop("cell-1").await;
        cluster.up("cell-1").await;
        let cell = cluster.process("cell-1");
        assert_eq!(http().post(cluster.url("/api/v1/auth")).bearer_auth(&key).send().await.unwrap().status(), 200);
        until("the keys are loaded", async || cell.metric("cellgate_cell_warmed_keys_total", &[]).await == 50.0).await;
        let reads = cell.metric("cellgate_cell_index_reads_total", &[]).await;
        assert_eq!(client.with_key(Some(&key)).missing(&digests).await.unwrap(), 0);
        assert_eq!(cell.metric("cellgate_cell_index_reads_total", &[]).await, reads);
    }
}
