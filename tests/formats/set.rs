//! The files of one set: a cluster folder, a bucket and a backup, and the facts that a test needs about them.

use std::{
    collections::BTreeMap,
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use super::contents::{self, CELLS, Facts};
use crate::support::*;

const HOST: &[u8] = b"127.0.0.1";

pub struct Set {
    folder: PathBuf,
    pub facts: Facts,
}

impl Set {
    pub fn named(name: &str) -> Self {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(name);
        let facts = serde_json::from_slice(&fs::read(folder.join("facts.json")).unwrap()).unwrap();
        Self { folder, facts }
    }

    pub fn unzip(&self, name: &str) -> Vec<u8> {
        zstd::decode_all(fs::File::open(self.folder.join(format!("{name}.tar.zst"))).unwrap()).unwrap()
    }

    /// Starts an S3 server that holds the set's objects.
    pub async fn serve_bucket(&self, cluster: &mut Cluster) -> Bucket {
        let bucket = Bucket::start(cluster).await;
        for entry in tar::Archive::new(&self.unzip("bucket")[..]).entries().unwrap() {
            let mut entry = entry.unwrap();
            let mut content = Vec::new();
            entry.read_to_end(&mut content).unwrap();
            bucket.put(entry.path().unwrap().to_str().unwrap(), content).await;
        }
        bucket
    }

    /// Unpacks those of the cluster folder's entries that `is_wanted` takes.
    pub fn unpack_cluster(&self, cluster: &mut Cluster, is_wanted: impl Fn(&str) -> bool) {
        fs::create_dir_all(cluster.dir()).unwrap();
        for entry in tar::Archive::new(&self.unzip("cluster")[..]).entries().unwrap() {
            let mut entry = entry.unwrap();
            let path = entry.path().unwrap().into_owned();
            if path.iter().find(|part| *part != ".").is_some_and(|top| is_wanted(top.to_str().unwrap())) {
                assert!(entry.unpack_in(cluster.dir()).unwrap());
            }
        }
        // A process starts from its snapshot, and must not call ports that are now someone else's.
        let ports = self.facts.ports.iter().map(|(name, old)| (*old, cluster.port(name))).collect();
        for name in CELLS.into_iter().chain(["router"]).filter(|name| is_wanted(name)) {
            let path = cluster.dir().join(name).join("snapshot");
            fs::write(&path, with_ports(fs::read(&path).unwrap(), &ports)).unwrap();
        }
    }
}

/// Does what an operator would for a cluster that comes back on other ports, long after its certificates ran out.
pub async fn prepare_start(cluster: &mut Cluster) {
    cluster.write_config(&contents::config());
    for name in CELLS.into_iter().chain(["topology", "router", "admin"]) {
        cluster.run(&["cert", "issue", name]).await.ok();
    }
}

/// Replaces ports in an encoded snapshot, and no other byte. All ports of the tests are equally long, in either form.
fn with_ports(mut snapshot: Vec<u8>, ports: &BTreeMap<u16, u16>) -> Vec<u8> {
    let as_field = |port: u16| {
        let mut field = Vec::new();
        prost::encoding::uint32::encode(2, &port.into(), &mut field);
        field
    };
    let in_url = |port: u16| format!(":{port}").into_bytes();
    let forms: Vec<_> =
        ports.iter().flat_map(|(old, new)| [(as_field(*old), as_field(*new)), (in_url(*old), in_url(*new))]).collect();
    for at in HOST.len()..snapshot.len() {
        let (before, rest) = snapshot.split_at_mut(at);
        if before.ends_with(HOST)
            && let Some((old, new)) = forms.iter().find(|(old, _)| rest.starts_with(old))
        {
            rest[..old.len()].copy_from_slice(new);
        }
    }
    snapshot
}

/// Has `program` write a new set into `folder`.
pub async fn write_set(program: PathBuf, folder: &Path) {
    fs::create_dir(folder).expect("a set is never made again");
    let save = |name: &str, tar: Vec<u8>| {
        fs::write(folder.join(format!("{name}.tar.zst")), zstd::encode_all(&tar[..], 19).unwrap()).unwrap();
    };
    let mut cluster = Cluster::empty();
    cluster.program = program;
    cluster.run(&["init"]).await.ok();
    let bucket = Bucket::start(&mut cluster).await;
    let facts = contents::fill(&mut cluster).await;
    fs::write(folder.join("facts.json"), serde_json::to_string_pretty(&facts).unwrap() + "\n").unwrap();

    let backup = cluster.scratch().join("backup.tar");
    cluster.run(&["backup", backup.to_str().unwrap()]).await.ok();
    save("backup", fs::read(backup).unwrap());

    for name in ["router", "cell-1", "cell-2", "topology"] {
        cluster.stop(name).await;
    }
    let mut archive = tar::Builder::new(Vec::new());
    archive.append_dir_all(".", cluster.dir()).unwrap();
    save("cluster", archive.into_inner().unwrap());

    let mut archive = tar::Builder::new(Vec::new());
    for name in bucket.names().await {
        let content = bucket.get(&name).await;
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        archive.append_data(&mut header, name, &content[..]).unwrap();
    }
    save("bucket", archive.into_inner().unwrap());
}
