//! The snapshot on disk, from which a router or a cell starts while topology is down.

use std::{io::ErrorKind, path::Path};

use anyhow::{Context, bail};
use cellgate_model::Snapshot;
use cellgate_proto::v1::Update;
use prost::Message;

use crate::files;

/// The format's version; an `Update` that holds every record follows.
const HEADER: &[u8] = b"cellgate snapshot 1\n";

pub fn write(path: &Path, snapshot: &Snapshot) -> anyhow::Result<()> {
    let put = snapshot.records().map(|record| (&record).into()).collect();
    let mut bytes = HEADER.to_vec();
    Update { version: Some((&snapshot.version).into()), reset: true, put, ..Update::default() }.encode(&mut bytes)?;
    files::write_private(path, &bytes)
}

pub fn read(path: &Path) -> anyhow::Result<Option<Snapshot>> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => bytes::Bytes::from(other?),
    };
    if !bytes.starts_with(HEADER) {
        bail!("it is not a snapshot in a format that this version reads");
    }
    let mut snapshot = Snapshot::default();
    let update = Update::decode(bytes.slice(HEADER.len()..)).context("it is damaged")?;
    snapshot.apply(update.try_into().context("it is damaged")?);
    Ok(Some(snapshot))
}
