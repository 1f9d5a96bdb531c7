use flate2::{Compression, write::GzEncoder};
use proptest::prelude::*;
use prost::{Message, encoding};

use super::*;
use crate::{reapi::GetCapabilitiesRequest, tests::seeded};

#[derive(Clone, Debug)]
enum Field {
    Name(String),
    Other(u32, u8, Vec<u8>),
}

fn field() -> impl Strategy<Value = Field> {
    let name_lookalike = Just(b"\x0a\x01x".to_vec());
    let payload = prop_oneof![prop::collection::vec(any::<u8>(), 0..3000), name_lookalike];
    prop_oneof![
        1 => "[a-zé/]{0,150}".prop_map(Field::Name),
        4 => (2..5000u32, 0..4u8, payload).prop_map(|(tag, kind, payload)| Field::Other(tag, kind, payload)),
    ]
}

fn encode(fields: &[Field]) -> Vec<u8> {
    let mut out = Vec::new();
    for field in fields {
        match field {
            Field::Name(name) => encoding::string::encode(1, name, &mut out),
            Field::Other(tag, 0, payload) => encoding::int64::encode(*tag, &(9 - payload.len() as i64), &mut out),
            Field::Other(tag, 1, _) => encoding::fixed64::encode(*tag, &0x0a0a, &mut out),
            Field::Other(tag, 2, _) => encoding::fixed32::encode(*tag, &0x0a0a, &mut out),
            Field::Other(tag, _, payload) => encoding::bytes::encode(*tag, payload, &mut out),
        }
    }
    out
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn frame(compressed: bool, body: &[u8]) -> Vec<u8> {
    [&[u8::from(compressed)], &(body.len() as u32).to_be_bytes()[..], body].concat()
}

/// The names of each complete message.
fn scan(stream: &[u8], piece: usize) -> Result<Vec<Vec<String>>, Refusal> {
    let (mut scanner, mut messages, mut names) = (Scanner::new(true, 1 << 20), Vec::new(), Vec::new());
    for piece in stream.chunks(piece) {
        let _ = scanner.feed(piece, &mut |event| {
            match event {
                Event::Name(name) => names.push(name.to_owned()),
                Event::EndOfMessage => messages.push(std::mem::take(&mut names)),
            }
            ControlFlow::<()>::Continue(())
        })?;
    }
    Ok(messages)
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn agrees_with_a_full_decode_in_any_order_and_split(
        messages in prop::collection::vec((prop::collection::vec(field(), 0..6), any::<bool>()), 1..4),
        piece in prop_oneof![1..8usize, 8..9000usize],
    ) {
        let stream: Vec<u8> = messages.iter().flat_map(|(fields, compressed)| {
            frame(*compressed, &if *compressed { gzip(&encode(fields)) } else { encode(fields) })
        }).collect();
        let scanned = scan(&stream, piece).unwrap();
        prop_assert_eq!(scanned.len(), messages.len());
        for ((fields, _), names) in messages.iter().zip(&scanned) {
            let decoded = GetCapabilitiesRequest::decode(encode(fields).as_slice()).unwrap();
            prop_assert_eq!(names.last().cloned().unwrap_or_default(), decoded.instance_name);
            prop_assert_eq!(names.len(), fields.iter().filter(|field| matches!(field, Field::Name(_))).count());
        }

        let mut scanner = Scanner::new(true, 1 << 20);
        let first = stream.chunks(piece).find_map(|piece| scanner.first_name(piece, str::to_owned).unwrap());
        prop_assert_eq!(first, Some(scanned[0].first().cloned().unwrap_or_default()));
    }

    #[test]
    fn accepts_no_bytes_that_a_full_decode_reads_otherwise(body in prop::collection::vec(0..24u8, 0..12)) {
        if let Ok(scanned) = scan(&frame(false, &body), 3) {
            let decoded = GetCapabilitiesRequest::decode(body.as_slice()).unwrap();
            prop_assert_eq!(scanned[0].last().cloned().unwrap_or_default(), decoded.instance_name);
        }
    }
}

#[test]
fn refuses_a_second_gzip_member() {
    let hidden = [gzip(b""), gzip(&encode(&[Field::Name("other".into())]))].concat();
    assert!(scan(&frame(true, &hidden), 7).is_err());
}

#[test]
fn refuses_a_message_that_unpacks_past_the_limit() {
    let bomb = gzip(&encode(&[Field::Other(2, 3, vec![0; 2 << 20])]));
    assert!(scan(&frame(true, &bomb), 500).unwrap_err().message.contains("message_mib"));
}
