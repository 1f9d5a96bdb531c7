//! The objects that wait to be deleted, a thousand in a request.
//!
//! They are kept only in memory. Those that a restart or the bound drops, the next survey finds again.

use std::{collections::BTreeSet, sync::Arc};

use cellgate_proto::Hash;

use super::{
    jobs::Pause,
    objects::{Object, Place},
    uploads::Uploads,
};
use crate::{Result, Shared};

/// S3 takes no more in one request.
const AT_ONCE: usize = 1000;
pub const MAX_WAITING: usize = 100_000;

/// The queue, and the one request that is under way.
#[derive(Default)]
pub struct Deletions {
    waiting: BTreeSet<Object>,
    /// In order.
    under_way: Option<Arc<[Object]>>,
    pause: Pause,
}

/// Whether content has no use for an object of its own.
pub fn is_stray(shared: &Shared, hash: &Hash) -> Result<bool> {
    let content = shared.with_index(|index| index.content(hash))?;
    Ok(content.is_none_or(|content| matches!(Place::of(&content), Some(Place::Packed(_)))))
}

impl Deletions {
    pub fn add(&mut self, objects: impl IntoIterator<Item = Object>) {
        let room = MAX_WAITING.saturating_sub(self.waiting.len());
        self.waiting.extend(objects.into_iter().take(room));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn has_full_batch(&self) -> bool {
        self.waiting.len() >= AT_ONCE
    }

    /// Such content must not be uploaded now: the deletion could overtake it.
    pub fn is_deleting(&self, hash: Hash) -> bool {
        self.under_way.as_ref().is_some_and(|objects| objects.binary_search(&Object::Content(hash)).is_ok())
    }

    /// One that may start now.
    pub fn next_batch(&mut self, shared: &Shared, uploads: &Uploads) -> Option<Arc<[Object]>> {
        if self.under_way.is_some() || !self.pause.is_over() {
            return None;
        }
        let (mut batch, mut later) = (Vec::new(), Vec::new());
        while batch.len() < AT_ONCE
            && let Some(object) = self.waiting.pop_first()
        {
            match object {
                Object::Content(hash) if uploads.contains(&hash) => later.push(object),
                // It may have been written again since it was released.
                Object::Content(hash) if !is_stray(shared, &hash).unwrap_or(false) => {}
                _ => batch.push(object),
            }
        }
        self.waiting.extend(later);
        self.under_way = (!batch.is_empty()).then(|| batch.into());
        self.under_way.clone()
    }

    pub fn finish(&mut self, outcome: &Result<()>) {
        self.pause.note(outcome);
        if let Some(objects) = self.under_way.take().filter(|_| outcome.is_err()) {
            self.add(objects.iter().copied());
        }
    }
}
