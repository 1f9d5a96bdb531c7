//! OpenID Connect tokens and client certificates.

use std::sync::{Arc, Mutex};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use cellgate_model::{Credentials, time};
use cellgate_proto::v1::{ListRequest, catalog_service_client::CatalogServiceClient};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

use super::{A, B, probe};
use crate::support::*;

struct SigningKey(&'static str, EcdsaKeyPair);

impl SigningKey {
    fn new(id: &'static str) -> Self {
        Self(id, EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    fn public(&self) -> Value {
        let [x, y] = [1..33, 33..65].map(|part| URL_SAFE_NO_PAD.encode(&self.1.public_key().as_ref()[part]));
        json!({ "kty": "EC", "crv": "P-256", "kid": self.0, "use": "sig", "x": x, "y": y })
    }

    fn sign(&self, claims: &Value) -> String {
        token(&json!({ "alg": "ES256", "kid": self.0 }), claims, |text| {
            self.1.sign(&aws_lc_rs::rand::SystemRandom::new(), text).unwrap().as_ref().into()
        })
    }
}

fn token(header: &Value, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let text = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{text}.{}", URL_SAFE_NO_PAD.encode(sign(text.as_bytes())))
}

async fn serve_issuer(listener: tokio::net::TcpListener, url: String, keys: Arc<Mutex<Value>>) {
    while let Ok((mut socket, _)) = listener.accept().await {
        let mut request = [0; 2048];
        let length = socket.read(&mut request).await.unwrap();
        let body = match request[..length].starts_with(b"GET /keys") {
            true => json!({ "keys": *keys.lock().unwrap() }),
            false => json!({ "issuer": url, "jwks_uri": format!("{url}/keys") }),
        };
        let _ = socket.write_all(format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{body}").as_bytes()).await;
    }
}

#[tokio::test]
async fn an_issuers_tokens_are_pinned_follow_rotation_and_outlive_an_outage() {
    let port = free_port();
    let (url, old, new) = (format!("http://127.0.0.1:{port}"), SigningKey::new("old"), SigningKey::new("new"));
    let keys = Arc::new(Mutex::new(json!([old.public()])));
    let issuer = tokio::spawn(serve_issuer(
        tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap(),
        url.clone(),
        keys.clone(),
    ));
    let rule = |claims: &str, rights: &str| {
        format!(
            "[[issuers.rules]]\nclaims = {{ repository = \"acme/*\"{claims} }}\ntenants = [\"{A}\"]\nrights = \"{rights}\"\n"
        )
    };
    let trusted = format!("[[issuers]]\nurl = \"{url}\"\naudience = \"cache\"\nalgorithms = [\"ES256\"]\n");
    let mut cluster = Cluster::start(&[
        cell(1, ""),
        tenant(A, ""),
        tenant(B, ""),
        trusted,
        rule(", ref = \"refs/heads/main\"", "write"),
        rule("", "read"),
    ])
    .await;
    let claims = |changes: Value| {
        let mut claims = json!({ "iss": url, "aud": "cache", "sub": "job", "exp": time::now() / 1000 + 600, "repository": "acme/app", "ref": "refs/heads/main" });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        claims
    };
    let connection = cluster.client_with(A, None);
    let with = |token: String| connection.with_key(Some(&token));

    let digest = with(old.sign(&claims(json!({})))).write(b"main").await.unwrap();
    cluster.audit_record("cell-1", json!({ "rpc": "Write", "client_id": "job" })).await;
    let pull_request = with(old.sign(&claims(json!({ "ref": "refs/pull/1/merge" }))));
    assert_eq!(
        [code(pull_request.read(&digest).await), code(pull_request.write(b"x").await)],
        [Code::Ok, Code::PermissionDenied]
    );
    let stranger = with(old.sign(&claims(json!({ "repository": "evil/acme/app" }))));
    assert_eq!(probe(&stranger).await, Code::PermissionDenied);
    let listed = CatalogServiceClient::new(stranger.connection()).list(ListRequest::default()).await;
    assert_eq!(code(listed), Code::PermissionDenied);
    for scopes in [json!({ "scope": "openid tenant:bb" }), json!({ "scp": ["instance:bb"] })] {
        assert_eq!(probe(&with(old.sign(&claims(scopes))).on(B)).await, Code::Ok);
    }

    let sound = claims(json!({}));
    let public_key_as_secret = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, old.1.public_key().as_ref());
    for (token, why) in [
        (old.sign(&claims(json!({ "exp": time::now() / 1000 - 1 }))), "expired"),
        (old.sign(&claims(json!({ "nbf": time::now() / 1000 + 300 }))), "not valid yet"),
        (old.sign(&claims(json!({ "aud": "other" }))), "audience"),
        (old.sign(&claims(json!({ "iss": format!("{url}/other") }))), "issuer is not trusted"),
        (old.sign(&claims(json!({ "iss": "cellgate" }))), "not valid"),
        (token(&json!({ "alg": "none", "kid": "old" }), &sound, |_| Vec::new()), ""),
        (
            token(&json!({ "alg": "HS256", "kid": "old" }), &sound, |text| {
                aws_lc_rs::hmac::sign(&public_key_as_secret, text).as_ref().into()
            }),
            "signed with ES256",
        ),
        (SigningKey::new("old").sign(&sound), "signature"),
        (new.sign(&sound), "no key of that id"),
    ] {
        let refusal = with(token).missing(&[]).await.unwrap_err();
        assert!(refusal.code() == Code::Unauthenticated && refusal.message().contains(why), "{why}: {refusal}");
    }

    let unknown = with(new.sign(&sound));
    let crowd = futures_util::future::join_all((0..300).map(|_| probe(&unknown))).await;
    assert!(crowd.contains(&Code::Unavailable) && crowd.contains(&Code::Unauthenticated), "all of a crowd waited");

    *keys.lock().unwrap() = json!([new.public()]);
    assert_eq!(probe(&with(new.sign(&sound))).await, Code::Ok);
    assert_eq!(probe(&with(old.sign(&sound))).await, Code::Unauthenticated);
    issuer.abort();
    cluster.kill("router");
    cluster.up("router").await;
    assert_eq!(probe(&cluster.client_with(A, Some(&new.sign(&sound)))).await, Code::Ok);
}

#[tokio::test]
async fn a_client_certificate_stands_for_an_account() {
    let mut cluster = Cluster::new().await;
    let (ca, other_ca) = (TestCa::new(cluster.scratch(), "public"), TestCa::new(cluster.scratch(), "other"));
    ca.secure(&mut cluster, "router");
    let entry = format!(
        "[[client_certificates]]\nsubject = \"builder\"\naccount = \"farm\"\ntenants = [\"{A}\"]\nrights = \"write\"\n"
    );
    cluster.start_with(&[cell(1, ""), tenant(A, ""), entry]).await;
    let client = |(certificate, key): (String, String)| {
        Client::with_tls(
            &cluster.address("router"),
            &Credentials { ca_pem: Some(ca.pem()), identity_pem: Some(certificate + &key), ..Default::default() },
            A,
        )
    };
    client(ca.issue("builder")).write(b"x").await.unwrap();
    cluster.audit_record("cell-1", json!({ "rpc": "Write", "client_id": "farm" })).await;
    assert_eq!(probe(&client(ca.issue("stranger"))).await, Code::Unauthenticated);
    assert_ne!(probe(&client(other_ca.issue("builder"))).await, Code::Ok);
}

#[tokio::test]
async fn an_issuer_counts_as_reachable_although_its_keys_cannot_be_saved() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let keys = Arc::new(Mutex::new(json!([SigningKey::new("only").public()])));
    tokio::spawn(serve_issuer(listener, url.clone(), keys));
    let mut cluster = Cluster::new().await;
    std::fs::create_dir_all(cluster.dir().join("router/issuers.json")).unwrap();
    let trusted = format!("[[issuers]]\nurl = \"{url}\"\naudience = \"cache\"\nalgorithms = [\"ES256\"]\n");
    cluster.start_with(&[cell(1, ""), tenant(A, ""), trusted]).await;
    let router = cluster.process("router");
    until("the failure is logged", async || router.log().contains("cannot save the issuers' keys")).await;
    assert_eq!(router.metric("cellgate_router_issuer_reachable", &[]).await, 1.0);
}

fn service_account(issuer: &str, namespace: &str) -> Value {
    json!({
        "iss": issuer, "aud": ["cache"], "sub": "pod", "exp": time::now() / 1000 + 600, "scope": "tenant:bb",
        "kubernetes.io": { "namespace": namespace, "serviceaccount": { "name": "builder" } },
    })
}

fn trusting_builders(issuer: &str, file_key: &str) -> [String; 4] {
    let trusted = format!(
        "[[issuers]]\nurl = \"{issuer}\"\naudience = \"cache\"\nalgorithms = [\"ES256\"]\nscope_rights = \"none\"\n{file_key}\n\
         [[issuers.rules]]\ntenants = [\"{A}\"]\nrights = \"write\"\n\
         claims = {{ \"kubernetes.io\" = {{ namespace = \"ci\", serviceaccount.name = \"build*\" }} }}\n"
    );
    [cell(1, ""), tenant(A, ""), tenant(B, ""), trusted]
}

#[tokio::test]
async fn a_key_set_file_and_nested_claims_admit_a_service_account() {
    let (url, old, new) =
        (format!("https://127.0.0.1:{}", free_port()), SigningKey::new("old"), SigningKey::new("new"));
    let mut cluster = Cluster::new().await;
    let file = cluster.dir().join("jwks.json");
    std::fs::write(&file, json!({ "keys": [old.public()] }).to_string()).unwrap();
    cluster.start_with(&trusting_builders(&url, "jwks_file = \"jwks.json\"")).await;
    let pod = |key: &SigningKey, namespace| cluster.client_with(A, Some(&key.sign(&service_account(&url, namespace))));
    assert_eq!(probe(&pod(&old, "ci")).await, Code::Ok);
    assert_eq!(probe(&pod(&old, "web")).await, Code::PermissionDenied);
    assert_eq!(probe(&pod(&old, "ci").on(B)).await, Code::PermissionDenied);
    assert_eq!(probe(&pod(&new, "ci")).await, Code::Unauthenticated);

    std::fs::write(&file, json!({ "keys": [new.public()] }).to_string()).unwrap();
    until("the new key is taken", async || probe(&pod(&new, "ci")).await == Code::Ok).await;
    assert_eq!(probe(&pod(&old, "ci")).await, Code::Unauthenticated);
    assert!(!cluster.process("router").log().contains("cannot fetch"));
    std::fs::write(&file, "-----BEGIN PUBLIC KEY-----").unwrap();
    let names_the_fault = |error: &String| error.contains("jwks_file: jwks.json must hold a key set");
    cluster.until("the fault shows", |status| status.config.error.as_ref().is_some_and(names_the_fault)).await;
}

#[tokio::test]
async fn an_issuer_with_a_private_ca_is_reached_through_its_ca_file() {
    let mut cluster = Cluster::new().await;
    let (port, key) = (free_port(), SigningKey::new("only"));
    let (url, ca) = (format!("https://127.0.0.1:{port}"), TestCa::new(cluster.scratch(), "private"));
    let (certificate, private_key) = ca.issue("issuer");
    std::fs::create_dir(cluster.scratch().join(".well-known")).unwrap();
    for (name, content) in [
        ("issuer.pem", certificate + &private_key),
        (".well-known/openid-configuration", json!({ "issuer": url, "jwks_uri": format!("{url}/keys") }).to_string()),
        ("keys", json!({ "keys": [key.public()] }).to_string()),
    ] {
        std::fs::write(cluster.scratch().join(name), content).unwrap();
    }
    let mut server = std::process::Command::new("openssl");
    server.args(["s_server", "-WWW", "-cert", "issuer.pem", "-accept", &format!("127.0.0.1:{port}")]);
    server.current_dir(cluster.scratch());
    let mut server = Process::spawn(server, &cluster.scratch().join("issuer.log"), 0);
    server.until_listening(port).await;

    cluster.start_with(&trusting_builders(&url, "")).await;
    let pod = cluster.client_with(A, Some(&key.sign(&service_account(&url, "ci"))));
    assert_eq!(probe(&pod).await, Code::Unavailable);
    assert!(cluster.process("router").log().contains("ca_file in config.toml"));
    cluster.configure(&trusting_builders(&url, "ca_file = \"../private.crt\"")).await;
    until("its keys are fetched", async || probe(&pod).await == Code::Ok).await;
}
