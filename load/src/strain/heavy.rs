//! Single calls that cost a cell much work or room.

use std::rc::Rc;

use anyhow::ensure;
use bytes::Bytes;
use cellgate_proto::{
    DigestFunction, MIB,
    reapi::{ActionResult, Directory, FileNode, OutputDirectory},
};
use futures_util::future::LocalBoxFuture;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint},
};

use crate::{Account, Content, client::published, for_each};

/// Blobs in one call, while a tenant is filled.
const BATCH: usize = 500;

/// Calls that are made to their end, once all that they need is stored.
pub type Work = LocalBoxFuture<'static, anyhow::Result<()>>;

/// Fills a budget of about `bytes` with small `entries`. The work writes one blob of that size.
pub async fn eviction(account: &Account, content: &Rc<Content>, entries: u64, bytes: u64) -> anyhow::Result<Work> {
    let (client, content) = (account.connect().await?, content.clone());
    let small: Vec<_> = (0..entries).map(|_| content.new_blob(bytes / entries)).collect();
    for_each(small.chunks(BATCH), 4, async |blobs| {
        client.write_batch(blobs.iter().map(|blob| (blob.digest.clone(), content.bytes(blob)))).await
    })
    .await?;
    let large = content.new_blob(bytes);
    Ok(Box::pin(async move {
        client.write(&content, &large).await?;
        let oldest = || small.iter().take(BATCH).map(|blob| blob.digest.clone()).collect();
        ensure!(!client.find_missing(oldest()).await?.is_empty(), "the write evicted none of the oldest entries");
        Ok(())
    }))
}

/// Stores `results` that each name a tree of their own. The work looks them all up at once.
pub async fn tree_lookups(account: &Account, content: &Content, results: usize, files: usize) -> anyhow::Result<Work> {
    let client = account.connect().await?;
    let file = content.new_blob(100);
    client.write(content, &file).await?;
    let mut tree = flat_tree(files, &FileNode { digest: Some(published(&file.digest)), ..Default::default() });
    let mut actions = Vec::new();
    for _ in 0..results {
        // One more empty child gives the tree another digest.
        prost::encoding::message::encode(2, &Directory::default(), &mut tree);
        let digest = (&DigestFunction::Sha256.digest(&tree)).into();
        let write = client.write_from(&digest, |range, frame| {
            frame.extend_from_slice(&tree[range.start as usize..range.end as usize]);
        });
        write.await?;
        let output =
            OutputDirectory { path: "tree".into(), tree_digest: Some(published(&digest)), ..Default::default() };
        let action = content.absent_digest();
        client.put_result(&action, &ActionResult { output_directories: vec![output], ..Default::default() }).await?;
        actions.push(action);
    }
    Ok(Box::pin(async move {
        let lookups = actions.iter().map(|action| client.result(action));
        let found = futures_util::future::try_join_all(lookups).await?;
        ensure!(found.iter().all(Option::is_some), "a result with a huge tree is a miss");
        Ok(())
    }))
}

/// An encoded Tree whose root has `files` copies of `file`, under different names.
fn flat_tree(files: usize, file: &FileNode) -> Vec<u8> {
    const PLACEHOLDER: &str = "########";
    let named = FileNode { name: PLACEHOLDER.into(), ..file.clone() };
    let entry = Directory { files: vec![named], ..Default::default() }.encode_to_vec();
    let name_at = entry.iter().position(|byte| *byte == b'#').unwrap_or_default();

    let mut tree = Vec::new();
    encode_key(1, WireType::LengthDelimited, &mut tree);
    encode_varint((files * entry.len()) as u64, &mut tree);
    for number in 0..files {
        let start = tree.len() + name_at;
        tree.extend_from_slice(&entry);
        tree[start..start + PLACEHOLDER.len()].copy_from_slice(format!("{number:08}").as_bytes());
    }
    tree
}

/// The work ends each upload after `sent_bytes` without finishing it, so that the cell keeps it for resuming.
pub async fn broken_uploads(
    account: &Account,
    content: &Rc<Content>,
    uploads: usize,
    sent_bytes: u64,
) -> anyhow::Result<Work> {
    let (client, content) = (account.connect().await?, content.clone());
    let blobs: Vec<_> = (0..uploads).map(|_| content.new_blob(sent_bytes + MIB)).collect();
    Ok(Box::pin(async move {
        for blob in &blobs {
            let begun = client.begin_write(&blob.digest, sent_bytes, |range, frame| content.copy(blob, range, frame));
            let mut exchange = begun.await?;
            exchange.send(Bytes::new(), true).await;
            let outcome = async { exchange.answer().await?.next().await }.await;
            ensure!(outcome.is_err(), "an unfinished upload was acknowledged");
        }
        Ok(())
    }))
}

#[cfg(test)]
mod tests {
    use cellgate_proto::reapi::Tree;

    use super::*;

    #[test]
    fn a_flat_tree_decodes_to_its_files() {
        let digest = Some(DigestFunction::Sha256.digest(b"x").to_reapi());
        let file = |name: &str| FileNode { name: name.into(), digest: digest.clone(), ..Default::default() };
        let tree = Tree::decode(&flat_tree(2, &file(""))[..]).unwrap();
        assert_eq!(tree.root.unwrap().files, [file("00000000"), file("00000001")]);
    }
}
