//! A cluster whose content is known, with all that damage must not bring back.

use std::{collections::BTreeSet, ops::Range, path::PathBuf};

use bytes::Bytes;
use tonic::Code;

use super::A;
use crate::support::{damage::files_under, *};

const PURGED: &str = "spoke-purged";

pub struct Sample {
    pub cluster: Cluster,
    pub client: Client,
    /// Of the same tenant. Its results get invalidated.
    rogue: Client,
    purged: Client,
    /// Its key gets revoked.
    revoked: Client,
    written: BTreeSet<u64>,
    is_invalidated: bool,
    is_purged: bool,
}

impl Sample {
    pub async fn new() -> Self {
        let cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant(PURGED, "")]).await;
        let (client, purged) = (cluster.client(A).await, cluster.client(PURGED).await);
        let rogue = client.with_key(Some(&cluster.key_with(A, "rogue", &[]).await));
        let revoked = client.with_key(Some(&cluster.key_with(A, "leaver", &[]).await));
        Self {
            cluster,
            client,
            rogue,
            purged,
            revoked,
            written: BTreeSet::new(),
            is_invalidated: false,
            is_purged: false,
        }
    }

    /// With builds in the index's tables, which a purge makes, and more in its journal only.
    pub async fn full() -> Self {
        let mut sample = Self::new().await;
        sample.write(0..30).await;
        sample.write_doomed().await;
        sample.remove_doomed(true).await;
        until("the entries are in a table", async || !sample.tables().is_empty()).await;
        sample.write(30..40).await;
        sample
    }

    pub fn folder(&self) -> PathBuf {
        self.cluster.dir().join("cell-1")
    }

    pub fn tables(&self) -> Vec<PathBuf> {
        files_under(&self.folder().join("index/keyspaces/1/tables"))
    }

    /// The newest table of entries.
    pub fn table(&self) -> PathBuf {
        let number = |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().parse::<u64>().unwrap();
        self.tables().into_iter().max_by_key(number).unwrap()
    }

    pub async fn fsck(&self, flags: &[&str]) -> Output {
        self.cluster.run(&[&["fsck", self.folder().to_str().unwrap()], flags].concat()).await
    }

    /// In a table, in a blob file or in a file of its own.
    pub fn output(number: u64) -> Bytes {
        noise(number, [100, 2000, 300, 70_000][number as usize % 4])
    }

    async fn build(&self, number: u64) {
        self.client.build(&format!("action {number}"), &Self::output(number)).await.unwrap();
    }

    pub async fn write(&mut self, numbers: Range<u64>) {
        for number in numbers {
            self.build(number).await;
            self.written.insert(number);
        }
    }

    pub async fn write_doomed(&self) {
        self.rogue.build("poisoned", b"poison").await.unwrap();
        self.client.build("replaced", b"the first output").await.unwrap();
        self.purged.build("purged", b"a small secret").await.unwrap();
        self.purged.write(&noise(1000, 70_000)).await.unwrap();
    }

    /// A purge compacts the index, which leaves nothing beneath the other removals unless they follow it.
    pub async fn remove_doomed(&mut self, with_purge: bool) {
        if with_purge {
            self.cluster.run(&["tenant", "purge", PURGED]).await.ok();
        }
        self.client.build("replaced", b"the second output").await.unwrap();
        assert!(self.cluster.run(&["invalidate", "--account", "rogue"]).await.ok().starts_with("removed 1 "));
        self.cluster.run(&["key", "revoke", &self.revoked.key[4..20]]).await.ok();
        self.is_purged = with_purge;
        self.is_invalidated = true;
    }

    /// Has the cell write its entries into a new table, unless it is repairing its index just now.
    pub async fn compact(&self) {
        if self.purged.write(b"something to purge").await.is_ok() {
            self.cluster.run(&["tenant", "purge", PURGED]).await.ok();
        }
    }

    /// Fails if a promise is broken. Gives the builds that were lost, and has built them again.
    pub async fn check(&self) -> Vec<u64> {
        let client = &self.client;
        eventually("the cell is reached", async || client.missing(&[sha256(b"anything")]).await.ok()).await;
        if self.is_invalidated {
            assert_eq!(code(client.get_result("poisoned").await), Code::NotFound, "an invalidated result is back");
            let first = Client::result_of(&[sha256(b"the first output")]).output_files;
            let replaced = client.get_result("replaced").await;
            assert!(
                replaced.map_or_else(|status| status.code() == Code::NotFound, |result| result.output_files != first)
            );
            assert_eq!(code(self.revoked.get_result("replaced").await), Code::Unauthenticated, "a revoked key is back");
        }
        if self.is_purged {
            let secrets = [sha256(b"a small secret"), sha256(&noise(1000, 70_000))];
            assert_eq!(code(self.purged.get_result("purged").await), Code::NotFound, "a purged result is back");
            assert_eq!((self.purged.missing(&secrets).await.unwrap(), client.missing(&secrets).await.unwrap()), (2, 2));
        }
        let mut lost = Vec::new();
        for &number in &self.written {
            if !self.is_served(number).await {
                lost.push(number);
                self.build(number).await;
                assert!(self.is_served(number).await, "an upload does not heal build {number}");
            }
        }
        lost
    }

    async fn is_served(&self, number: u64) -> bool {
        let (action, output) = (format!("action {number}"), sha256(&Self::output(number)));
        let result = match self.client.get_result(&action).await {
            Ok(result) => result,
            Err(status) if status.code() == Code::NotFound => return false,
            Err(status) => panic!("{action}: {status}"),
        };
        assert_eq!(result.output_files, Client::result_of(&[output]).output_files);
        let Err(status) = self.client.read(&output).await else { return true };
        // Only a read finds damage within a file of content. From then on the result is a miss.
        assert!(output.size > 65_536 && status.code() == Code::DataLoss, "{action} lacks its output: {status}");
        assert_eq!(code(self.client.get_result(&action).await), Code::NotFound);
        false
    }
}
