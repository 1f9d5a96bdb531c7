//! Serves a result or an asset only while all that it depends on is present.

use cellgate_proto::{Digest, DigestFunction, Refusal};
use cellgate_store::{Found, Key, Kind, Touch};
use tonic::Code;

use crate::{
    cache::{Cache, Value},
    hooks::Want,
    known_outputs::ValueId,
    outputs::{Dependencies, References},
};

impl Cache {
    /// An action's encoded result, if it has one whose outputs are all present. They are then leased.
    pub async fn action_result(&self, action: &Digest) -> Result<Option<Value>, Refusal> {
        let want = Want { key: Key { kind: Kind::Result, hash: action.hash }, size: Some(action.size) };
        match self.find_one(want, Touch::Use).await? {
            Some(found) if found.value.as_ref().is_some_and(|value| !value.opaque) => {
                self.complete_result(&found, action.hash.function).await
            }
            _ => Ok(None),
        }
    }

    /// As `action_result`, for one that was found already.
    pub async fn complete_result(&self, found: &Found, function: DigestFunction) -> Result<Option<Value>, Refusal> {
        let Some(result) = self.read_value(found).await? else { return Ok(None) };
        let references = || References::read(self, result.bytes.clone(), function);
        Ok(self.is_complete(found, function, references).await?.then_some(result))
    }

    /// Whether all that a stored value depends on is present. That is then leased.
    pub async fn is_complete<F>(
        &self,
        value: &Found,
        function: DigestFunction,
        references: impl FnOnce() -> F,
    ) -> Result<bool, Refusal>
    where
        F: Future<Output = Result<References, Refusal>>,
    {
        let id = ValueId { content: value.content_hash(), function };
        if let Some(digests) = self.session().known_outputs.get(self.space(), &id) {
            return self.has_all(&digests, Touch::Lease).await;
        }
        // Boxed, or every hit would carry the state of a walk.
        match Box::pin(async { self.check_anew(id, references().await?).await }).await {
            Err(refusal) if makes_a_miss(&refusal) => Ok(false),
            outcome => outcome,
        }
    }

    async fn check_anew(&self, id: ValueId, references: References) -> Result<bool, Refusal> {
        let mut dependencies = Dependencies::new(self, references).await?;
        while let Some(digests) = dependencies.next().await? {
            if !self.has_all(&digests, Touch::Lease).await? {
                return Ok(false);
            }
        }
        if let Some(digests) = dependencies.into_list() {
            self.session().known_outputs.insert(self.space(), id, digests.into());
        }
        Ok(true)
    }
}

/// A value whose trees are gone, malformed, damaged or too large is a miss. Other failures pass, and are told.
fn makes_a_miss(refusal: &Refusal) -> bool {
    matches!(refusal.code, Code::NotFound | Code::InvalidArgument | Code::DataLoss) || refusal.is_too_large()
}
