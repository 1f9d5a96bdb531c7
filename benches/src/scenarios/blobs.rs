//! Memory while a huge blob passes, and the upload that a small edit of a large file takes.

use std::{collections::HashSet, future::ready, time::Duration};

use bytes::Bytes;
use cellgate_load::{Client, for_each};
use cellgate_model::{Rpc, capabilities::AVERAGE_CHUNK_BYTES};
use cellgate_proto::{
    DigestFunction, GIB, MIB,
    reapi::{SpliceBlobRequest, SpliceBlobResponse, chunking_function},
    wire,
};
use fastcdc::v2020::{FastCDC, Normalization};

use crate::{
    Bench,
    cluster::{Link, Whole, tenants},
    report::{Section, at_most, number},
};

const STALL: Duration = Duration::from_secs(3);

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let whole = Whole::start(bench, "cluster", Link::MutualTls, 1, &tenants(1, |_| "cache_gib = 20".into())).await?;
    let (client, content) = (&whole.clients(0, 1).await?[0], &bench.content);
    let (router, cell) = (whole.router.process.meter(), whole.cell.meter());

    let blob = content.new_blob(GIB);
    client.write(content, &blob).await?;
    // Made lazily, so that it begins when the answer does.
    client.read_after(content, &blob, async { tokio::time::sleep(STALL).await }).await?;
    let (router_peak, cell_peak) = (router.peak_mib()?, cell.peak_mib()?);
    let blob = content.new_blob(3 * GIB);
    client.write(content, &blob).await?;
    client.read(content, &blob).await?;
    let later_peak = cell.peak_mib()?;

    let file = content.bytes(&content.new_blob(100 * MIB));
    upload_in_chunks(client, &file).await?;
    let (head, tail) = file.split_at(file.len() / 2);
    let edited = Bytes::from([head, &[b'+'; 1000], tail].concat());
    let share = upload_in_chunks(client, &edited).await? as f64 / edited.len() as f64;

    let limited = [
        ("router's peak memory: 1 GiB written, then read by a client that stalls for 3 s, MiB", router_peak, 128.0),
        ("cell's peak memory over the same, MiB", cell_peak, 512.0),
        ("cell's peak memory after 3 GiB more were written and read, MiB", later_peak, 512.0),
        ("sent of a 100 MiB file in chunks, after 1,000 bytes were inserted, %", share * 100.0, 5.0),
    ];
    let mut section = Section::default();
    let rows = limited.map(|(label, value, limit)| vec![label.into(), at_most(value, limit), number(limit)]);
    section.table(&["large blobs", "measured", "target"], rows);
    Ok(section)
}

/// As Bazel does with chunking on, and then reads the file back. Says how many of its bytes had to be sent.
async fn upload_in_chunks(client: &Client, file: &Bytes) -> anyhow::Result<usize> {
    let (average, digest) = (AVERAGE_CHUNK_BYTES, |data: &[u8]| DigestFunction::Sha256.digest(data));
    let cuts = FastCDC::with_level(file, average / 4, average, average * 4, Normalization::Level2);
    let chunks: Vec<_> = cuts.map(|cut| file.slice(cut.offset..cut.offset + cut.length)).collect();
    let digests: Vec<_> = chunks.iter().map(|chunk| digest(chunk)).collect();
    let missing = client.find_missing(digests.iter().map(Into::into).collect()).await?;
    let missing: HashSet<_> = missing.into_iter().map(|digest| digest.hash).collect();
    let all = digests.iter().map(wire::Digest::from).zip(chunks);
    let wanted: Vec<_> = all.filter(|(digest, _)| missing.contains(&digest.hash)).collect();
    let sent = wanted.iter().map(|(_, chunk)| chunk.len()).sum();
    for_each(wanted, 4, async |chunk| client.write_batch([chunk]).await).await?;

    let whole = digest(file);
    let request = SpliceBlobRequest {
        instance_name: client.instance().into(),
        blob_digest: Some(whole.to_reapi()),
        chunk_digests: digests.iter().map(|digest| digest.to_reapi()).collect(),
        chunking_function: chunking_function::Value::FastCdc2020.into(),
        ..Default::default()
    };
    client.unary::<SpliceBlobResponse>(Rpc::SpliceBlob, &request).await?;
    let is_right = |offset, data: &[u8]| file.get(offset as usize..).is_some_and(|rest| rest.starts_with(data));
    client.read_checked(&(&whole).into(), ready(()), is_right).await?;
    Ok(sent)
}
