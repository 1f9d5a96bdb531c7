//! A cell token holds as it was signed and in no other form, and passing a call on never widens it.
#![no_main]

use cellgate_model::{token::{Claims, Secret, Verified}};
use prost::Message;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let key = Secret::from_bytes(&[7; 32]).unwrap();
    let check = |token: &[u8], cell| Verified::check(token, cell, 0, |_| Some(key.clone()));
    assert!(check(data, 1).is_err());

    let Ok(claims) = Claims::decode(data) else { return };
    let token = claims.sign(&key).into_bytes();
    assert!(check(&token, claims.cell ^ 1).is_err());
    let Ok(verified) = check(&token, claims.cell) else { return };
    assert_eq!(verified.claims(), &claims);

    let mut altered = token.clone();
    altered[claims.generation as usize % token.len()] ^= (claims.holder as u8).max(1);
    assert!(check(&altered, claims.cell).is_err());
    if let Some(narrowed) = verified.clone().on_behalf_of(&altered) {
        assert_eq!(narrowed.tenant(), verified.tenant());
        assert_eq!(narrowed.rights() & verified.rights(), narrowed.rights());
    }
});
