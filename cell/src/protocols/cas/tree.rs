//! GetTree

use std::collections::VecDeque;

use bytes::Bytes;
use cellgate_cache::{Cache, Walk};
use cellgate_net::grpc;
use cellgate_proto::{Digest, DigestFunction, MIB, Refusal, reapi::GetTreeRequest, wire::GetTreeResponse};
use futures_util::{StreamExt, stream};
use tonic::Code;

use crate::call::{Call, Reply};

const PAGE_BYTES: usize = MIB as usize;

struct Pages {
    cache: Cache,
    walk: Walk,
    ready: VecDeque<Bytes>,
    /// Directories before the next one, which is all that a page token holds: the walk's order is fixed.
    passed: u64,
    page_size: usize,
}

impl Pages {
    /// Whether there is another directory. As the spec asks, parts of the tree that are gone are left out.
    async fn fill(&mut self) -> Result<bool, Refusal> {
        while self.ready.is_empty() {
            let Some(step) = self.walk.step(&self.cache).await? else { return Ok(false) };
            for (_, visit) in step {
                match visit {
                    Ok(visit) => self.ready.push_back(visit.bytes),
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

    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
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
        Ok((!page.directories.is_empty()).then(|| grpc::frame(&page)))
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
    let mut pages = Pages { cache, walk: Walk::new(vec![root]), ready: VecDeque::new(), passed: 0, page_size };
    if !pages.fill().await? {
        return Err(Refusal::absent(&root));
    }
    while pages.passed < skip && pages.fill().await? {
        pages.take();
    }
    Ok(Reply::Streamed(
        stream::try_unfold(pages, async |mut pages| Ok(pages.next().await?.map(|page| (page, pages)))).boxed_local(),
    ))
}
