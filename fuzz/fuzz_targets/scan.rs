//! The router's scan must see the name that a cell decodes, however the stream is cut or compressed.
#![no_main]

use std::{io::Write, ops::ControlFlow};

use cellgate_proto::scan::{Event, Scanner};
use flate2::{Compression, write::GzEncoder};
use prost::Message;

#[derive(Message)]
struct Named {
    #[prost(string, tag = 1)]
    name: String,
}

/// Each name, and `None` for the end of a message.
fn scan(stream: &[u8], piece: usize) -> Option<Vec<Option<String>>> {
    let (mut scanner, mut events) = (Scanner::new(true, 1 << 20), Vec::new());
    let mut note = |event: Event| {
        events.push(if let Event::Name(name) = event { Some(name.to_owned()) } else { None });
        ControlFlow::<()>::Continue(())
    };
    stream.chunks(piece).all(|piece| scanner.feed(piece, &mut note).is_ok()).then_some(events)
}

fn frame(is_compressed: bool, body: &[u8]) -> Vec<u8> {
    [&[is_compressed.into()][..], &(body.len() as u32).to_be_bytes(), body].concat()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [mode, piece, bytes @ ..] = data else { return };
    let piece = usize::from(*piece) + 1;
    if mode & 1 == 1 {
        return assert_eq!(scan(bytes, piece), scan(bytes, usize::MAX));
    }
    let events = scan(&frame(false, bytes), usize::MAX);
    assert_eq!(scan(&frame(false, bytes), piece), events);
    if mode & 2 == 2 {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        assert_eq!(scan(&frame(true, &encoder.finish().unwrap()), piece), events);
    }
    if let (Some(events), Ok(decoded)) = (events, Named::decode(bytes)) {
        assert_eq!(events.last(), Some(&None));
        assert_eq!(events.into_iter().flatten().last().unwrap_or_default(), decoded.name);
    }
});
