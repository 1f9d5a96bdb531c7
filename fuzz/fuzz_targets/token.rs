//! A cell token holds as it was signed and in no other form, and passing a call on never widens it.
#![no_main]

use cellgate_model::{
    AccountName, CellId, Generation, Rights, TenantName, Timestamp,
    token::{Claims, Principal, Secret, Verified},
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let key = Secret::from_bytes(&[7; 32]).unwrap();
    let check = |token: &[u8], cell| Verified::check(token, cell, Timestamp::from_secs(0), |_| Some(key.clone()));
    let [own, other] = [1, 2].map(|number| CellId::new(number).unwrap());
    assert!(check(data, own).is_err());

    let Some((&[position, flip, rights, principal], account)) = data.split_first_chunk() else { return };
    let claims = Claims {
        cell: own,
        epoch: flip.into(),
        tenant: TenantName::system(),
        generation: Generation(position.into()),
        account: AccountName::lossy(&String::from_utf8_lossy(account)),
        rights: Rights::from_bits(rights.into()),
        expires_at: None,
        credential_ids: Vec::new(),
        principal: [Principal::Client, Principal::Peer(other), Principal::Internal][usize::from(principal % 3)],
    };
    let token = claims.sign(&key).into_bytes();
    assert!(check(&token, other).is_err());
    let verified = check(&token, own).unwrap();
    assert_eq!(verified.claims(), &claims);

    let mut altered = token.clone();
    altered[usize::from(position) % token.len()] ^= flip.max(1);
    assert!(check(&altered, own).is_err());
    if let Some(narrowed) = verified.clone().on_behalf_of(&altered) {
        assert_eq!(narrowed.tenant(), verified.tenant());
        assert_eq!(narrowed.rights() & verified.rights(), narrowed.rights());
    }
});
