//! Every field survives the way into the model and back, whether it is set or not.

use cellgate_proto::v1::{self, record::Kind};

use crate::{Limits, Record, RecordKey, Update};

fn address() -> Option<v1::Address> {
    Some(v1::Address { host: "cell".into(), port: 7, plaintext: true })
}

fn credentials() -> Option<v1::Credentials> {
    Some(v1::Credentials { authorization: "a".into(), ca_pem: "b".into(), identity_pem: "c".into() })
}

fn external() -> Option<v1::External> {
    Some(v1::External { credentials: credentials(), isolates_instances: true, import_millis: 5 })
}

fn tenants() -> Vec<String> {
    vec!["spoke-ab".into()]
}

fn full_settings() -> v1::Settings {
    let claims = [("ref".to_owned(), "*".to_owned())];
    let pool = |kind| v1::Pool {
        name: "p".into(),
        tenants: tenants(),
        cells: vec![1],
        properties: claims.clone().into(),
        slots: 2,
        queue: 3,
        timeout_millis: 4,
        kind: Some(kind),
    };
    let sandbox =
        v1::Sandbox { network: true, tool_dirs: vec!["/usr".into()], memory_bytes: 1, processes: 2, output_bytes: 3 };
    let executor = v1::Executor { address: address(), credentials: credentials(), instance_name: "i".into() };
    let rule = v1::IssuerRule { claims: claims.clone().into(), tenants: tenants(), rights: 3, account: "ci".into() };
    let issuer = v1::Issuer {
        url: "u".into(),
        audience: "a".into(),
        algorithms: vec!["RS256".into()],
        jwks_url: "j".into(),
        ca_pem: "ca".into(),
        jwks: "{}".into(),
        rules: vec![rule],
        scope_rights: 1,
    };
    let account = v1::CertificateAccount { subject: "s".into(), account: "ci".into(), tenants: tenants(), rights: 7 };
    v1::Settings {
        env: "staging".into(),
        debug_denials: true,
        limits: Some((&Limits::from_keys(|limit| *limit.allowed.end())).into()),
        issuers: vec![issuer],
        certificate_accounts: vec![account],
        pools: vec![pool(v1::pool::Kind::Sandbox(sandbox)), pool(v1::pool::Kind::Executor(executor))],
    }
}

fn full_tenant() -> v1::Tenant {
    v1::Tenant {
        name: "spoke-ab".into(),
        aliases: vec!["main".into()],
        state: v1::TenantState::ReadOnly.into(),
        read_only_after: 1,
        disabled_after: 2,
        removed_at: 3,
        anonymous_rights: 1,
        budget_bytes: 4,
        ttl_millis: 5,
        eviction_policy: v1::EvictionPolicy::Fifo.into(),
        quota: Some(v1::Quota { calls_per_second: 6, bytes_per_second: 7, calls_in_flight: 8 }),
        purge_mark: 9,
        removals: vec![v1::Removal {
            filter: Some(v1::Filter {
                kind: v1::EntryKind::Assets.into(),
                tenants: Vec::new(),
                account: "ci".into(),
                target: "//*".into(),
                since: 1,
                until: 2,
                min_bytes: 3,
                max_bytes: 4,
            }),
            generation: 5,
            at: 6,
        }],
        wish: Some(v1::Wish { cell: 1, region: "eu".into(), standby: 2, sync_standby: true, replicas: vec![3] }),
        ownership: Some(v1::Ownership {
            owner: 1,
            generation: 2,
            home: 3,
            incoming: 4,
            sources: vec![v1::Source { cell: 5, until: 6, down_since: 7, spare: true }],
            standby: Some(v1::Standby { cell: 8, term: 9, caught_up: true }),
            replicas: vec![10],
            formers: vec![v1::Former { cell: 11, since: 12 }],
            failed_owner: 13,
            away: vec![14],
        }),
        execute: true,
        weight: 10,
        fetch_allow: vec!["https://example.com/".into()],
    }
}

/// With the key under which topology's database holds each.
fn samples() -> Vec<(&'static str, Kind)> {
    let range = v1::Range { minval: 1, maxval: 2 };
    let cell = v1::Cell {
        id: 1,
        address: address(),
        region: "eu".into(),
        session_prefix: "c:".into(),
        capacity_bytes: 2,
        orphaned: true,
        external: external(),
        ranges: vec![range],
        ranges_allotted: true,
        health: v1::Health::Silent.into(),
        object_store: Some(v1::ObjectStore { url: "s3://b".into(), endpoint: "e".into(), region: "r".into() }),
        suspect: true,
    };
    let key = v1::Key {
        id: "k".into(),
        secret_sha256: "hash".into(),
        account: "ci".into(),
        tenants: tenants(),
        rights: 31,
        created_at: 1,
        expires_at: 2,
        revoked_at: 3,
        all_tenants: true,
        revocation_seal: "s".into(),
    };
    let grant = v1::Grant {
        holder: 1,
        tenant: "spoke-ab".into(),
        peer: 2,
        address: address(),
        external: external(),
        token: "t".into(),
        peer_restarting: true,
    };
    let memo = v1::CellMemo {
        id: 1,
        process: "p".into(),
        data_folder: "d".into(),
        used_ids: vec![range],
        left_cleanly: true,
        inventory: "i".into(),
        started_at: 2,
    };
    let bare_tenant = v1::Tenant {
        name: "default".into(),
        quota: Some(Default::default()),
        wish: Some(Default::default()),
        ..Default::default()
    };
    let epoch = v1::Epoch { number: 1, secret: "salt".into(), retire_at: 2 };
    let spent = v1::SpentRange { cell: 1, range: Some(range) };
    vec![
        ("settings", Kind::Settings(full_settings())),
        ("secrets", Kind::Secrets(v1::Secrets { epochs: vec![epoch], active: 1 })),
        ("cell/1", Kind::Cell(cell)),
        ("cell/2", Kind::Cell(v1::Cell { id: 2, address: address(), ..Default::default() })),
        ("tenant/spoke-ab", Kind::Tenant(full_tenant())),
        ("tenant/default", Kind::Tenant(bare_tenant)),
        ("key/k", Kind::Key(key)),
        (
            "revocation/cert:admin",
            Kind::Revocation(v1::Revocation { id: "cert:admin".into(), at: 1, until: 2, seal: "s".into() }),
        ),
        ("grant/spoke-ab/1/2", Kind::Grant(grant)),
        ("memo/1", Kind::CellMemo(memo)),
        (
            "ledger",
            Kind::Ledger(v1::Ledger {
                spent: vec![spent],
                founded_in: "l".into(),
                rewound_from: 3,
                applied_configs: vec!["h".into()],
            }),
        ),
    ]
}

#[test]
fn each_record_and_its_key_convert_without_loss() {
    for (database_key, kind) in samples() {
        let wire = v1::Record { kind: Some(kind) };
        let record = Record::try_from(wire.clone()).unwrap();
        assert_eq!(v1::Record::from(&record), wire);
        assert_eq!(record.key().to_string(), database_key);
        assert_eq!(RecordKey::try_from(v1::Record::from(&record.key())).unwrap(), record.key());
    }
}

#[test]
fn an_update_skips_kinds_of_a_later_release_and_refuses_a_broken_record() {
    let update = |kind| Update::try_from(v1::Update { put: vec![v1::Record { kind }], ..Default::default() });
    assert!(update(None).unwrap().put.is_empty());
    let error = update(Some(Kind::Cell(v1::Cell { id: 1, ..Default::default() }))).unwrap_err();
    assert_eq!(error.to_string(), "a record lacks its address");
}
