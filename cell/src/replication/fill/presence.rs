//! Keeps track of which blobs of an existence check are still in question.

use cellgate_cache::{Lookup, Want};
use cellgate_proto::{Digest, Refusal};

fn unknown<'a>(digests: &'a [Digest], present: &'a [bool]) -> impl Iterator<Item = &'a Digest> {
    digests.iter().zip(present).filter(|(_, is_present)| !**is_present).map(|(digest, _)| digest)
}

/// The blobs that are not known to be present yet.
pub fn absent(digests: &[Digest], present: &[bool]) -> Vec<Want> {
    unknown(digests, present).map(Want::blob).collect()
}

/// Takes in one answer for each blob that `absent` gave.
pub fn mark_present(present: &mut [bool], answers: Vec<bool>) {
    for (is_present, answer) in present.iter_mut().filter(|is_present| !**is_present).zip(answers) {
        *is_present = answer;
    }
}

/// Looks in this cell's store again for the blobs that are not known to be present yet.
pub async fn look_again(lookup: Lookup<'_>, digests: &[Digest], present: &mut [bool]) -> Result<(), Refusal> {
    let open: Vec<Digest> = unknown(digests, present).copied().collect();
    mark_present(present, lookup.local.has_blobs(&open, lookup.touch).await?);
    Ok(())
}
