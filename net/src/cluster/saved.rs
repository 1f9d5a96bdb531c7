//! The snapshot on disk, from which a router or a cell starts while topology is down.

use std::{io::ErrorKind, path::Path};

use anyhow::Context;
use cellgate_model::Snapshot;
use cellgate_proto::v1::Update;
use prost::Message;

use crate::files;

/// The format's version; an `Update` that holds every record follows, and then a checksum.
const HEADER: &[u8] = b"cellgate snapshot 2\n";
/// The same without the checksum.
const HEADER_1: &[u8] = b"cellgate snapshot 1\n";

pub fn write(path: &Path, snapshot: &Snapshot) -> anyhow::Result<()> {
    let put = snapshot.records().map(|record| (&record).into()).collect();
    let mut bytes = HEADER.to_vec();
    Update { version: Some((&snapshot.version).into()), reset: true, put, ..Update::default() }.encode(&mut bytes)?;
    files::write_private(path, &files::seal(bytes))
}

/// `None` if there is none, or if it is damaged. Topology's next snapshot then replaces it.
pub fn read(path: &Path) -> anyhow::Result<Option<Snapshot>> {
    path.parent().into_iter().for_each(files::remove_abandoned);
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let body = match files::unseal(&bytes) {
        Some(content) => Some(content.strip_prefix(HEADER).context("it is of a newer format")?),
        None => bytes.strip_prefix(HEADER_1),
    };
    let snapshot = body.and_then(decode);
    if snapshot.is_none() {
        files::report_damage(path, "snapshot", "waiting for topology to send it again");
    }
    Ok(snapshot)
}

fn decode(body: &[u8]) -> Option<Snapshot> {
    let update = Update::decode(body).ok().filter(|update| update.reset)?;
    let mut snapshot = Snapshot::default();
    snapshot.apply(update.try_into().ok()?);
    Some(snapshot)
}
