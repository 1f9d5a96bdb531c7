//! Topology's database, and the cluster folder.

use std::{fs, path::Path};

use tonic::Code;

use super::{A, damaged_files};
use crate::support::{
    damage::{Damage, written_bytes},
    *,
};

fn positions_of(text: &str, file: &Path) -> Vec<u64> {
    let bytes = fs::read(file).unwrap();
    let found = bytes.windows(text.len()).enumerate().filter(|(_, bytes)| *bytes == text.as_bytes());
    found.map(|(at, _)| at as u64).collect()
}

async fn failure_of(cluster: &mut Cluster, name: &str) -> String {
    cluster.spawn(name).await;
    let mut process = cluster.take(name);
    assert!(!process.exit().await.success());
    process.log().lines().rev().take(6).collect()
}

#[tokio::test]
async fn a_damaged_database_is_made_anew_with_its_keys_revocations_and_claims() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let kept = cluster.client_with(A, Some(&cluster.key_with(A, "keeper", &[]).await));
    kept.build("action", b"output").await.unwrap();
    cluster.run(&["claim", "create", "project/7", "path/claimed", "--cell", "1"]).await.ok();
    let [database, log, copy] =
        ["db", "db-wal", "copy"].map(|end| cluster.dir().join(format!("topology/topology.{end}")));
    let mut revoked = Vec::new();
    for case in ["a row", "a claim", "a page", "the header", "cut", "empty", "the log"] {
        let log_before = if case == "the log" { written_bytes(&log) } else { 0 };
        let doomed = cluster.client(A).await;
        cluster.run(&["key", "revoke", &doomed.key[4..20]]).await.ok();
        revoked.push(doomed);
        if case == "the log" {
            cluster.kill("topology");
        } else {
            cluster.stop("topology").await;
        }
        let flip_each = |text| {
            positions_of(text, &database).into_iter().for_each(|at| Damage::FlipBit { at, bit: 1 }.apply(&database));
        };
        match case {
            "a row" => flip_each("keeper"),
            "a claim" => flip_each("claimed"),
            "a page" => Damage::Zeros { at: 3 * 4096, length: 4096 }.apply(&database),
            "the header" => Damage::FlipBit { at: 3, bit: 0 }.apply(&database),
            "cut" => Damage::Cut { at: 9000 }.apply(&database),
            "empty" => Damage::Cut { at: 0 }.apply(&database),
            _ => Damage::Cut { at: log_before }.apply(&log),
        }
        cluster.up("topology").await;
        assert_eq!(damaged_files(&cluster, "topology", "database").await, 1.0, "{case}");
    }

    // A router that has nothing of its own shows what topology knows.
    cluster.stop("router").await;
    fs::remove_file(cluster.dir().join("router/snapshot")).unwrap();
    cluster.up("router").await;
    eventually("the key works", async || kept.get_result("action").await.ok()).await;
    for client in revoked {
        assert_eq!(code(client.get_result("action").await), Code::Unauthenticated);
    }
    assert!(cluster.run(&["key", "list"]).await.ok().contains("keeper"));
    assert!(cluster.run(&["claim", "get", "project/7"]).await.ok().contains("claimed"));

    for has_stopped_cleanly in [false, true] {
        if has_stopped_cleanly {
            cluster.stop("topology").await;
            Damage::FlipBit { at: 200, bit: 0 }.apply(&copy);
        } else {
            cluster.kill("topology");
        }
        cluster.up("topology").await;
        assert_eq!(damaged_files(&cluster, "topology", "database").await, 0.0);
    }
    assert_eq!(damaged_files(&cluster, "topology", "database_copy").await, 1.0);
}

#[tokio::test]
async fn what_nothing_can_make_again_is_named_with_a_cure_that_works() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let (dir, backup) = (cluster.dir(), cluster.scratch().join("backup.tar"));
    cluster.run(&["backup", backup.to_str().unwrap()]).await.ok();
    cluster.stop("topology").await;

    for name in ["secrets/master.key", "secrets/ca.key", "pki/ca.crt"] {
        let file = dir.join(name);
        // One digit for another, which leaves each of the files well-formed.
        let middle = fs::read(&file).unwrap().into_iter().skip(40).position(|byte| (b'2'..=b'7').contains(&byte));
        for damage in [Damage::FlipBit { at: 40 + middle.unwrap() as u64, bit: 0 }, Damage::Cut { at: 0 }] {
            damage.apply(&file);
            let failure = failure_of(&mut cluster, "topology").await;
            let cure = format!("tar -xf BACKUP -C {} {name}", dir.display());
            assert!(
                failure.contains(&format!("{} is damaged", file.display())) && failure.contains(&cure),
                "{failure}"
            );
        }
        let mut tar = std::process::Command::new("tar");
        tar.arg("-xf").arg(&backup).arg("-C").arg(&dir).arg(name);
        run(tar).await.ok();
    }

    for name in ["topology.db", "topology.copy"] {
        Damage::Noise { at: 0, length: 200 }.apply(&dir.join("topology").join(name));
    }
    let failure = failure_of(&mut cluster, "topology").await;
    assert!(failure.contains("topology.db is damaged") && failure.contains("cellgate restore --force"), "{failure}");
    cluster.run(&["restore", "--force", backup.to_str().unwrap()]).await.ok();
    cluster.up("topology").await;
    eventually("the key works", async || client.write(b"anything").await.ok()).await;
}

#[tokio::test]
async fn a_damaged_identity_is_issued_anew_by_topology_and_named_by_the_others() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    for name in ["topology", "cell-1", "router"] {
        cluster.stop(name).await;
        let file = cluster.dir().join(format!("pki/{name}.pem"));
        // In the signature, which leaves the certificate well-formed.
        let mut pem = fs::read(&file).unwrap();
        let end = positions_of("-----END CERTIFICATE", &file)[0] as usize;
        let at = (0..end - 12).rev().find(|at| pem[*at].is_ascii_alphanumeric()).unwrap();
        pem[at] = if pem[at] == b'A' { b'B' } else { b'A' };
        fs::write(&file, pem).unwrap();
        if name != "topology" {
            let failure = failure_of(&mut cluster, name).await;
            let cure = format!("cellgate cert issue {name}");
            assert!(failure.contains(file.to_str().unwrap()) && failure.contains(&cure), "{failure}");
            cluster.run(&["cert", "issue", name]).await.ok();
        }
        cluster.up(name).await;
    }
    let client = cluster.client(A).await;
    eventually("a write is served", async || client.write(b"anything").await.ok()).await;
}
