//! The receiving side of `transfer`.

use cellgate_cache::{CopiedEntry, Dependencies, References, Want, Writer};
use cellgate_model::catalog;
use cellgate_proto::{
    Digest, Refusal,
    v1::{Filter, ListRequest, Listed, Order, Tally},
};
use cellgate_store::{Key, Kind, Origin, Touch};
use tonic::Code;

use super::{Catalog, LISTED_KINDS};
use crate::{
    assets::{AssetIndex, Record},
    replication::{
        copies::Copies,
        peer::{Peer, Reach},
    },
};

impl Catalog {
    /// Copies another tenant's matching entries into this one, as new writes of the caller.
    pub(in crate::replication) async fn import(
        &self,
        writer: &Writer,
        source: &Peer,
        filter: Option<Filter>,
    ) -> Result<Tally, Refusal> {
        let import = Import { writer, source, assets: &self.assets };
        let mut request = ListRequest {
            filter,
            order: Order::Oldest.into(),
            page_size: catalog::MAX_PAGE,
            page_token: String::new(),
        };
        let mut tally = Tally::default();
        loop {
            let listed = source.client().list(source.request(request.clone())).await;
            let page = listed.map_err(|status| source.fault(status))?.into_inner();
            for key in page.entries.iter().filter_map(key_of) {
                match import.entry(key).await {
                    Ok(Some(bytes)) => {
                        self.log.catalog_change(writer.session(), "Transfer", vec![key.hash], bytes);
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
            request.page_token = page.next_page_token;
        }
    }
}

fn key_of(listed: &Listed) -> Option<Key> {
    let kind = LISTED_KINDS.iter().find(|known| known.name == listed.kind)?.kind;
    Some(Key { kind, hash: listed.key.parse().ok()? })
}

struct Import<'a> {
    writer: &'a Writer,
    source: &'a Peer,
    assets: &'a AssetIndex,
}

impl Import<'_> {
    /// Says how many bytes it came to; `None` if it, or something that it needs, is gone.
    async fn entry(&self, key: Key) -> Result<Option<u64>, Refusal> {
        let local = self.writer.session().local();
        let Some(CopiedEntry { entry, content, .. }) = self.fetch(&[key.into()]).await?.next(local).await? else {
            return Ok(None);
        };
        local.check_size(entry.size)?;
        let Some(staged) = content else { return Ok(None) };
        if key.kind == Kind::Asset {
            let Some(record) = Record::parse(&staged.content().await?) else { return Ok(None) };
            let Some(blob_bytes) = self.references(record.references()?).await? else { return Ok(None) };
            self.assets.publish(self.writer, &record).await?;
            return Ok(Some(entry.size + blob_bytes));
        }
        let opaque = entry.value.as_ref().is_some_and(|value| value.opaque);
        let mut bytes = entry.size;
        if key.kind != Kind::Value && !opaque {
            let references = References::read(self.writer, staged.content().await?, key.hash.function).await?;
            let Some(blob_bytes) = self.references(references).await? else { return Ok(None) };
            bytes += blob_bytes;
        }
        self.writer.put_staged_value(key, staged, Origin { target: entry.target, opaque }).await?;
        Ok(Some(bytes))
    }

    /// Says how many bytes the blobs come to; `None` if one is gone.
    async fn references(&self, references: References) -> Result<Option<u64>, Refusal> {
        let mut dependencies = Dependencies::new(self.writer, references).await?;
        let mut bytes = 0;
        loop {
            match dependencies.next().await {
                Ok(None) => return Ok(Some(bytes)),
                Ok(Some(digests)) if self.blobs(&digests).await? => {
                    bytes += digests.iter().map(|digest| digest.size).sum::<u64>();
                }
                Ok(Some(_)) => return Ok(None),
                Err(refusal) if refusal.missing.is_some() => return Ok(None),
                Err(refusal) => return Err(refusal),
            }
        }
    }

    /// Says whether all are here now.
    async fn blobs(&self, digests: &[Digest]) -> Result<bool, Refusal> {
        let local = self.writer.session().local();
        let missing = self.writer.missing(digests, Touch::Use).await?;
        if missing.is_empty() {
            return Ok(true);
        }
        for digest in &missing {
            local.check_size(digest.size)?;
        }
        let wants: Vec<Want> = missing.iter().map(Want::blob).collect();
        let mut copies = self.fetch(&wants).await?;
        while let Some(copy) = copies.next(local).await? {
            self.writer.put_blobs(Vec::from_iter(copy.content)).await?;
        }
        self.writer.has_all(digests, Touch::Use).await
    }

    async fn fetch(&self, wants: &[Want]) -> Result<Copies<'_>, Refusal> {
        self.source
            .fetch(wants, vec![None; wants.len()], Touch::None, Reach::Through(self.source.tenant.as_str()))
            .await
    }
}
