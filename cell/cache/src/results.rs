//! Serves a result or an asset only while all that it depends on is present.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_proto::{Bounded, Digest, DigestFunction, Refusal, reapi::ActionResult};
use cellgate_store::{Found, Key, Kind, Touch};
use tonic::Code;

use crate::{cache::Cache, hooks::Want, known_outputs::ValueId, outputs::References};

impl Cache {
    /// An action's encoded result, if it has one whose outputs are all present. They are then leased.
    pub async fn action_result(&self, action: &Digest) -> Result<Option<Bytes>, Refusal> {
        let want = Want { key: Key { kind: Kind::Result, hash: action.hash }, size: Some(action.size) };
        match self.find_one(want, Touch::Use).await? {
            Some(found) if found.value.as_ref().is_some_and(|value| !value.opaque) => {
                self.complete_result(&found, action.hash.function).await
            }
            _ => Ok(None),
        }
    }

    /// As `action_result`, for one that was found already.
    pub async fn complete_result(&self, found: &Found, function: DigestFunction) -> Result<Option<Bytes>, Refusal> {
        let Some(bytes) = self.read_value(found).await? else { return Ok(None) };
        let references = || References::of(&ActionResult::decode_bounded(&bytes)?, function);
        Ok(self.is_complete(found, function, references).await?.then_some(bytes))
    }

    /// Whether all that a stored value depends on is present. That is then leased.
    pub async fn is_complete(
        &self,
        value: &Found,
        function: DigestFunction,
        references: impl FnOnce() -> Result<References, Refusal>,
    ) -> Result<bool, Refusal> {
        let known = &self.session().known_outputs;
        let id = ValueId { content: value.content_hash(), function };
        let digests = match known.get(&id) {
            Some(digests) => digests,
            // Boxed, or every hit would carry the state of a walk.
            None => match Box::pin(async { references()?.expand(self).await }).await {
                Ok(digests) => {
                    let digests: Arc<[Digest]> = digests.into();
                    known.insert(id, digests.clone());
                    digests
                }
                Err(refusal) if makes_a_miss(&refusal) => return Ok(false),
                Err(refusal) => return Err(refusal),
            },
        };
        self.has_all(&digests, Touch::Lease).await
    }
}

/// A value whose trees are gone, malformed, damaged or too large is a miss. Other failures pass, and are told.
fn makes_a_miss(refusal: &Refusal) -> bool {
    matches!(refusal.code, Code::NotFound | Code::InvalidArgument | Code::DataLoss) || refusal.is_too_large()
}
