//! Takes content out of an encoded ActionResult, and puts it in. Fields that this build does not know stay as they are.

use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction, Refusal, wire};
use foldhash::{HashMap, HashSet};
use prost::{
    Message,
    encoding::{
        WireType, bytes as bytes_field, decode_key, decode_varint, encode_key, encode_varint, message, skip_field,
    },
};

/// The numbers of an ActionResult's fields.
const OUTPUT_FILES: u32 = 2;
const STDOUT_RAW: u32 = 5;
const STDOUT_DIGEST: u32 = 6;
const STDERR_RAW: u32 = 7;
const STDERR_DIGEST: u32 = 8;
/// The number of an OutputFile's field.
const CONTENTS: u32 = 5;

/// The fields of an ActionResult that are about stdout and stderr.
#[derive(Message)]
struct Streams {
    #[prost(bytes = "bytes", tag = 5)]
    stdout_raw: Bytes,
    #[prost(message, optional, tag = 6)]
    stdout_digest: Option<wire::Digest>,
    #[prost(bytes = "bytes", tag = 7)]
    stderr_raw: Bytes,
    #[prost(message, optional, tag = 8)]
    stderr_digest: Option<wire::Digest>,
}

/// Some fields of an OutputFile.
#[derive(Message)]
struct File {
    #[prost(bytes = "bytes", tag = 1)]
    path: Bytes,
    #[prost(message, optional, tag = 2)]
    digest: Option<wire::Digest>,
    #[prost(bytes = "bytes", tag = 5)]
    contents: Bytes,
}

/// Where in a result content can stand.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Place {
    Stdout,
    Stderr,
    /// The output file with this path.
    File(Bytes),
}

/// Content that stood in a result.
pub struct Inlined {
    pub digest: Digest,
    pub content: Bytes,
}

struct Field<'a> {
    number: u32,
    /// With its key and its length.
    encoded: &'a [u8],
    /// Empty for a number.
    payload: &'a [u8],
}

fn next_field<'a>(unread: &mut &'a [u8]) -> Result<Option<Field<'a>>, Refusal> {
    let start = *unread;
    if start.is_empty() {
        return Ok(None);
    }
    let (number, wire_type) = decode_key(unread)?;
    let mut payload = &start[..0];
    if wire_type == WireType::LengthDelimited {
        let length = usize::try_from(decode_varint(unread)?).unwrap_or(usize::MAX);
        (payload, *unread) =
            unread.split_at_checked(length).ok_or_else(|| Refusal::invalid("a result is cut short"))?;
    } else {
        skip_field(wire_type, number, unread, Default::default())?;
    }
    Ok(Some(Field { number, encoded: &start[..start.len() - unread.len()], payload }))
}

/// Every hit comes through here, so this decodes nothing.
pub fn has_content(mut result: &[u8]) -> Result<bool, Refusal> {
    while let Some(mut field) = next_field(&mut result)? {
        if matches!(field.number, STDOUT_RAW | STDERR_RAW) {
            return Ok(true);
        }
        while field.number == OUTPUT_FILES
            && let Some(of_file) = next_field(&mut field.payload)?
        {
            if of_file.number == CONTENTS {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The result with digests in place of all its content, and that content.
pub fn take_out(result: &Bytes, function: DigestFunction) -> Result<(Bytes, Vec<Inlined>), Refusal> {
    let mut bare = Vec::new();
    let mut taken = Vec::new();
    let mut unread = &result[..];
    while let Some(field) = next_field(&mut unread)? {
        match field.number {
            STDOUT_RAW | STDERR_RAW => {}
            OUTPUT_FILES => {
                let file = File::decode(result.slice_ref(field.payload))?;
                if !file.contents.is_empty() {
                    let digest = Digest::from_wire(function, file.digest.as_ref())?;
                    taken.push(Inlined { digest, content: file.contents });
                }
                bytes_field::encode(OUTPUT_FILES, &without_contents(field.payload)?, &mut bare);
            }
            _ => bare.extend_from_slice(field.encoded),
        }
    }
    let streams = Streams::decode(result.clone())?;
    for (content, digest, number) in [
        (streams.stdout_raw, streams.stdout_digest, STDOUT_DIGEST),
        (streams.stderr_raw, streams.stderr_digest, STDERR_DIGEST),
    ] {
        if content.is_empty() {
            continue;
        }
        let digest = match digest.filter(|digest| !digest.hash.is_empty()) {
            Some(digest) => Digest::from_wire(function, Some(&digest))?,
            None => {
                let digest = function.digest(&content);
                message::encode(number, &wire::Digest::from(&digest), &mut bare);
                digest
            }
        };
        taken.push(Inlined { digest, content });
    }
    Ok((bare.into(), taken))
}

fn without_contents(mut file: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut bare = Vec::new();
    while let Some(field) = next_field(&mut file)? {
        if field.number != CONTENTS {
            bare.extend_from_slice(field.encoded);
        }
    }
    Ok(bare)
}

/// The blobs at those of `wanted` that the result has. The streams come first, and each place comes once.
pub fn blobs_at(
    result: &Bytes,
    mut wanted: HashSet<Place>,
    function: DigestFunction,
) -> Result<Vec<(Place, Digest)>, Refusal> {
    let mut blobs = Vec::new();
    let mut consider = |place: Place, digest: Option<wire::Digest>| {
        if wanted.remove(&place)
            && let Ok(digest) = Digest::from_wire(function, digest.as_ref())
        {
            blobs.push((place, digest));
        }
    };
    let streams = Streams::decode(result.clone())?;
    consider(Place::Stdout, streams.stdout_digest);
    consider(Place::Stderr, streams.stderr_digest);
    let mut unread = &result[..];
    while let Some(field) = next_field(&mut unread)? {
        if field.number == OUTPUT_FILES {
            let file = File::decode(result.slice_ref(field.payload))?;
            consider(Place::File(file.path), file.digest);
        }
    }
    Ok(blobs)
}

/// `bare` has no content.
pub fn put_in(bare: &Bytes, mut contents: HashMap<Place, Bytes>) -> Result<Bytes, Refusal> {
    let mut result = Vec::with_capacity(bare.len() + contents.values().map(Bytes::len).sum::<usize>());
    let mut unread = &bare[..];
    while let Some(field) = next_field(&mut unread)? {
        let content = match field.number {
            OUTPUT_FILES => contents.remove(&Place::File(File::decode(bare.slice_ref(field.payload))?.path)),
            _ => None,
        };
        let Some(content) = content else {
            result.extend_from_slice(field.encoded);
            continue;
        };
        encode_key(OUTPUT_FILES, WireType::LengthDelimited, &mut result);
        encode_varint((field.payload.len() + bytes_field::encoded_len(CONTENTS, &content)) as u64, &mut result);
        result.extend_from_slice(field.payload);
        bytes_field::encode(CONTENTS, &content, &mut result);
    }
    for (place, number) in [(Place::Stdout, STDOUT_RAW), (Place::Stderr, STDERR_RAW)] {
        if let Some(content) = contents.remove(&place) {
            bytes_field::encode(number, &content, &mut result);
        }
    }
    Ok(result.into())
}

#[cfg(test)]
mod tests {
    use cellgate_proto::reapi::{ActionResult, OutputFile};

    use super::*;

    const SHA256: DigestFunction = DigestFunction::Sha256;
    /// Field 100, which holds the number 1.
    const UNKNOWN_FIELD: [u8; 3] = [0xa0, 0x06, 1];

    fn file(path: &str, contents: &[u8]) -> OutputFile {
        let digest = Some(SHA256.digest(contents).to_reapi());
        OutputFile { path: path.into(), digest, contents: contents.into(), is_executable: true, node_properties: None }
    }

    #[test]
    fn content_that_is_taken_out_can_be_put_back() {
        let mut result = ActionResult {
            output_files: vec![file("a", b"one"), file("b", b"")],
            exit_code: 3,
            stderr_raw: b"warning".into(),
            ..ActionResult::default()
        };
        let encoded = Bytes::from([result.encode_to_vec(), UNKNOWN_FIELD.into()].concat());
        let (bare, taken) = take_out(&encoded, SHA256).unwrap();
        assert!(has_content(&encoded).unwrap() && !has_content(&bare).unwrap());

        let wanted = [Place::Stdout, Place::Stderr, Place::File("a".into()), Place::File("none".into())];
        let content_of = |digest| taken.iter().find(|inlined| inlined.digest == digest).unwrap().content.clone();
        let blobs = blobs_at(&bare, wanted.into_iter().collect(), SHA256).unwrap();
        let whole =
            put_in(&bare, blobs.into_iter().map(|(place, digest)| (place, content_of(digest))).collect()).unwrap();
        assert!(whole.windows(UNKNOWN_FIELD.len()).any(|bytes| bytes == UNKNOWN_FIELD));
        result.stderr_digest = Some(SHA256.digest(b"warning").to_reapi());
        assert_eq!(ActionResult::decode(whole).unwrap(), result);
    }

    #[test]
    fn no_damage_to_a_result_causes_a_panic() {
        let result =
            ActionResult { output_files: vec![file("a", b"one")], stdout_raw: b"x".into(), ..Default::default() };
        let encoded = result.encode_to_vec();
        assert!(take_out(&encoded[..encoded.len() - 1].to_vec().into(), SHA256).is_err());
        for at in 0..encoded.len() {
            for byte in [0, 0x12, 0x2a, 0x7f, 0xff] {
                let mut damaged = encoded.clone();
                damaged[at] = byte;
                if let Ok((bare, _)) = take_out(&damaged.into(), SHA256) {
                    assert!(!has_content(&bare).unwrap());
                }
            }
        }
    }
}
