//! During a move, the new owner reads through to the cells that owned the tenant before.

use cellgate_cache::{FillSource, Lookup, Want};
use cellgate_model::Generation;
use cellgate_proto::{Digest, Refusal};
use cellgate_store::Found;

use super::{
    presence,
    retry::Need,
    unstored::{self, Holder},
    upstream::Upstream,
};
use crate::replication::peer::{Peer, Reach};

/// An earlier owner whose entries this cell has not all copied yet.
pub struct EarlierOwner {
    pub upstream: Upstream,
    /// A cell that cannot be reached fails only the calls that need it.
    pub peer: Result<Peer, Refusal>,
    /// The tenant's, in which this cell owns it.
    pub generation: Generation,
}

impl EarlierOwner {
    /// A value from before this cell took over may have been replaced there since it was copied.
    fn may_know_better(&self, found: Option<&Found>) -> bool {
        match found {
            None => true,
            Some(found) => found.value.as_ref().is_some_and(|value| Generation(value.generation) < self.generation),
        }
    }

    async fn fetch(&self, peer: &Peer, lookup: Lookup<'_>, wants: &[Want]) -> Result<(), Refusal> {
        let peer = peer.clone();
        let local = lookup.local.clone();
        let touch = lookup.touch;
        let fetch = |wants: Vec<Want>| async move {
            let held = local.entries(Want::keys(&wants)).await?;
            peer.fetch(&wants, held, touch, Reach::Local).await?.merge_into(&local).await?;
            Ok(())
        };
        self.upstream.fetch_once(lookup.local, wants, fetch).await
    }
}

#[tonic::async_trait]
impl FillSource for EarlierOwner {
    async fn check_presence(
        &self,
        lookup: Lookup<'_>,
        digests: &[Digest],
        present: &mut [bool],
    ) -> Result<(), Refusal> {
        let wants = presence::absent(digests, present);
        if wants.is_empty() {
            return Ok(());
        }
        let peer = self.peer.as_ref().map_err(Refusal::clone)?;
        let stat = || peer.stat(&wants, lookup.touch, Reach::Local);
        if let Some(answers) = self.upstream.ask_source(Need::Optional, stat).await? {
            presence::mark_present(present, answers);
        }
        // The move may have ended meanwhile, with the blob here and its old place freed.
        presence::look_again(lookup, digests, present).await
    }

    async fn fill(&self, lookup: Lookup<'_>, wants: &[Want], found: &mut Vec<Option<Found>>) -> Result<(), Refusal> {
        let was_asked: Vec<bool> = found.iter().map(|found| self.may_know_better(found.as_ref())).collect();
        let open: Vec<Want> =
            wants.iter().zip(&was_asked).filter(|(_, asked)| **asked).map(|(want, _)| *want).collect();
        if open.is_empty() {
            return Ok(());
        }
        let peer = self.peer.as_ref().map_err(Refusal::clone)?;
        let fetched = self.upstream.ask_source(Need::of(&open), || self.fetch(peer, lookup, &open)).await;
        unstored::find_again(lookup, wants, found).await?;

        let left = unstored::left_behind(fetched.map(drop), wants, &was_asked, found)?;
        if left.is_empty() {
            return Ok(());
        }
        let holder = Holder { peer: peer.clone(), through: None };
        let listed = self.upstream.ask_source(Need::of(&open), || holder.list(wants, &left, lookup.touch)).await?;
        holder.refer(lookup.local, listed.unwrap_or_default(), wants, found).await
    }
}
