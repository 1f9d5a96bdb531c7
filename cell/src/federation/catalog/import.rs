//! The receiving side of `transfer`.

use cellgate_model::catalog;
use cellgate_proto::{
    Bounded, Digest, Refusal,
    reapi::ActionResult,
    v1::{ImportRequest, ListRequest, Order, Tally},
};
use cellgate_store::{Key, Kind, Origin, Touch};
use tonic::Code;

use super::{KINDS, record};
use crate::{
    assets::{self, Record},
    cache::{Cache, Want},
    federation::peer::Peer,
    outputs::{Named, Walk},
};

/// Copies another tenant's matching entries into this one, as new writes of the caller.
pub async fn import(cache: &Cache, request: ImportRequest) -> Result<Tally, Refusal> {
    let source = Peer::new(&cache.session.cell, &request.source.unwrap_or_default(), 0)?;
    let _open_write = cache.session.state.open_write();
    let mut asked = ListRequest {
        filter: request.filter,
        order: Order::Oldest.into(),
        page_size: catalog::MAX_PAGE,
        page_token: String::new(),
    };
    let mut tally = Tally::default();
    loop {
        let page = source
            .client()
            .list(source.request(asked.clone()))
            .await
            .map_err(|status| source.fault(status))?
            .into_inner();
        for listed in &page.entries {
            let kind = KINDS.iter().find(|kind| kind.1 == listed.kind).map(|kind| kind.0);
            let Some(key) = kind.zip(listed.key.parse().ok()).map(|(kind, hash)| Key { kind, hash }) else { continue };
            match import_one(cache, &source, key).await {
                Ok(Some(bytes)) => {
                    record(&cache.session, "Transfer", vec![key.hash], bytes);
                    tally.entries += 1;
                    tally.bytes += bytes;
                }
                Ok(None) => {}
                // A malformed entry is a miss where it comes from too.
                Err(refusal) if refusal.code == Code::InvalidArgument => {}
                Err(refusal) if refusal.is_too_large() => tally.too_large += 1,
                Err(refusal) => return Err(refusal),
            }
        }
        if page.next_page_token.is_empty() {
            return Ok(tally);
        }
        asked.page_token = page.next_page_token;
    }
}

/// Says how many bytes it came to; `None` if it, or something that it needs, is gone.
async fn import_one(cache: &Cache, source: &Peer, key: Key) -> Result<Option<u64>, Refusal> {
    let store = &cache.session.store;
    let mut copies = source.fetch(&[key.into()], vec![None], Touch::None, Some(&source.tenant)).await?;
    let Some((_, entry, staged)) = copies.next(store).await? else { return Ok(None) };
    store.check_size(entry.size)?;
    let Some(staged) = staged else { return Ok(None) };
    if key.kind == Kind::Asset {
        let Some(record) = Record::parse(&staged.content().await?) else { return Ok(None) };
        let Some(bytes) = import_named(cache, source, record.named()?).await? else { return Ok(None) };
        assets::publish(cache, &record).await?;
        return Ok(Some(entry.size + bytes));
    }
    let (opaque, mut bytes) = (entry.value.as_ref().is_some_and(|value| value.opaque), entry.size);
    if key.kind != Kind::Value && !opaque {
        let named = Named::of(&ActionResult::decode_bounded(&staged.content().await?)?, key.hash.function)?;
        let Some(of_blobs) = import_named(cache, source, named).await? else { return Ok(None) };
        bytes += of_blobs;
    }
    cache.put_value(key, staged, Origin { target: entry.target, opaque }).await?;
    Ok(Some(bytes))
}

/// Says how many bytes the blobs come to; `None` if one is gone.
async fn import_named(cache: &Cache, source: &Peer, named: Named) -> Result<Option<u64>, Refusal> {
    if !import_trees(cache, source, named.roots()).await? {
        return Ok(None);
    }
    // Each round brings the Tree that the one before could not read.
    let all = loop {
        match named.clone().expand(cache).await {
            Ok(all) => break all,
            Err(refusal) => match refusal.missing {
                Some(digest) if import_blobs(cache, source, &[*digest]).await? => {}
                Some(_) => return Ok(None),
                None => return Err(refusal),
            },
        }
    };
    Ok(import_blobs(cache, source, &all).await?.then(|| all.iter().map(|digest| digest.size).sum()))
}

/// Brings the directories under some roots, many at a time. Says whether all are here now.
async fn import_trees(cache: &Cache, source: &Peer, roots: &[Digest]) -> Result<bool, Refusal> {
    let mut walk = Walk::new(roots.to_vec());
    loop {
        if !import_blobs(cache, source, &walk.upcoming()).await? {
            return Ok(false);
        }
        if walk.step(cache).await?.is_none() {
            return Ok(true);
        }
    }
}

/// Says whether all are here now.
async fn import_blobs(cache: &Cache, source: &Peer, digests: &[Digest]) -> Result<bool, Refusal> {
    let present = cache.has_blobs(digests, Touch::Use).await?;
    let wants: Vec<Want> =
        digests.iter().zip(present).filter(|(_, present)| !present).map(|(digest, _)| Want::blob(digest)).collect();
    wants.iter().try_for_each(|want| cache.session.store.check_size(want.size))?;
    if !wants.is_empty() {
        let mut copies = source.fetch(&wants, vec![None; wants.len()], Touch::None, Some(&source.tenant)).await?;
        while let Some((_, _, staged)) = copies.next(&cache.session.store).await? {
            cache.put_blobs(staged.into_iter().collect()).await?;
        }
    }
    cache.has_all(digests, Touch::Use).await
}
