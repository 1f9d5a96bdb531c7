//! GetTree

use std::collections::VecDeque;

use bytes::Bytes;
use cellgate_cache::{Cache, Meter, Walk};
use cellgate_net::grpc;
use cellgate_proto::{Digest, DigestFunction, MIB, Refusal, reapi::GetTreeRequest, wire::GetTreeResponse};
use futures_util::stream;
use tonic::Code;

use crate::{
    answers::{self, PIECE_BYTES},
    call::{Call, Reply},
};

const PAGE_BYTES: usize = MIB as usize;

struct Pages {
    cache: Cache,
    walk: Walk,
    meter: Meter,
    /// What is left to send of the last page.
    unsent: Bytes,
    ready: VecDeque<Bytes>,
    /// Directories before the next one, which is all that a page token holds: the walk's order is fixed.
    passed: u64,
    page_size: usize,
}

impl Pages {
    /// Whether there is another directory. As the spec asks, parts of the tree that are gone are left out.
    async fn fill(&mut self) -> Result<bool, Refusal> {
        while self.ready.is_empty() {
            let Some(step) = self.walk.step(&self.cache, &mut self.meter, |_, _| Ok(())).await? else {
                return Ok(false);
            };
            for visit in step {
                match visit.content {
                    Ok(directory) => self.ready.push_back(directory),
                    Err(refusal) if refusal.code == Code::NotFound => {}
                    Err(refusal) => return Err(refusal),
                }
            }
        }
        Ok(true)
    }

    fn take(&mut self) -> Bytes {
        self.passed += 1;
        self.ready.pop_front().unwrap_or_default()
    }

    /// A piece is a copy, so that the connection never keeps a page alive after the meter has stopped counting it.
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Refusal> {
        if self.unsent.is_empty() {
            let Some(page) = self.next_page().await? else { return Ok(None) };
            self.unsent = page;
        }
        Ok(Some(Bytes::copy_from_slice(&self.unsent.split_to(self.unsent.len().min(PIECE_BYTES)))))
    }

    async fn next_page(&mut self) -> Result<Option<Bytes>, Refusal> {
        let mut page = GetTreeResponse::default();
        let mut bytes = 0;
        while self.fill().await? {
            if page.directories.len() == self.page_size || bytes >= PAGE_BYTES {
                page.next_page_token = self.passed.to_string();
                break;
            }
            let directory = self.take();
            bytes += directory.len() + 8;
            page.directories.push(directory);
        }
        self.cache.compute(bytes, move || Ok((!page.directories.is_empty()).then(|| grpc::frame(&page)))).await
    }
}

pub async fn get_tree(call: &mut Call, request: GetTreeRequest) -> Result<Reply, Refusal> {
    let cache = call.cache(&request.instance_name)?;
    let root = Digest::from_reapi(DigestFunction::from_wire(request.digest_function)?, request.root_digest.as_ref())?;
    call.digests.push(root.hash);
    let skip = match request.page_token.as_str() {
        "" => 0,
        token => token.parse().map_err(|_| Refusal::invalid("page_token is not one that GetTree gave out"))?,
    };
    let page_size = usize::try_from(request.page_size).ok().filter(|size| *size > 0).unwrap_or(usize::MAX);
    let memory = answers::reserve_stream(&cache, PAGE_BYTES as u64).await;
    let mut pages = Pages {
        meter: cache.meter(),
        cache,
        walk: Walk::new(vec![root]),
        unsent: Bytes::new(),
        ready: VecDeque::new(),
        passed: 0,
        page_size,
    };
    if !pages.fill().await? {
        return Err(Refusal::absent(&root));
    }
    while pages.passed < skip && pages.fill().await? {
        pages.take();
    }
    let pieces = stream::try_unfold(pages, async |mut pages| Ok(pages.next_piece().await?.map(|piece| (piece, pages))));
    Ok(Reply::Streamed(answers::stream(pieces, memory)))
}
