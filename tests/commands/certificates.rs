//! Certificates as OpenSSL makes them, and files as people leave them.

use std::{fs, process::Command};

use rcgen::{CertificateParams, KeyPair};

use super::{A, B, assert_says};
use crate::support::*;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const NAMES: &str = "-addext subjectAltName=IP:127.0.0.1";

/// Runs a script in the cluster's scratch folder.
async fn shell(cluster: &Cluster, script: &str) -> Output {
    let mut command = Command::new("bash");
    command.args(["-ec", script]).current_dir(cluster.scratch()).env("CELLGATE", &cluster.program);
    let output = run(command).await;
    assert!(!output.stderr.contains("command not found"), "run scripts/setup/all: {}", output.stderr);
    output
}

async fn self_signed(cluster: &Cluster, name: &str, more: &str) {
    shell(cluster, &format!("openssl req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"))
        .await
        .ok();
}

/// Runs `doctor` against the router, over TLS.
async fn doctor(cluster: &Cluster, flags: &[&str]) -> Output {
    cluster.run(&[&["doctor", &format!("grpcs://{}", cluster.address("router"))], flags].concat()).await
}

#[tokio::test]
async fn a_self_signed_certificate_named_as_its_own_ca_works_everywhere() {
    let mut cluster = Cluster::new().await;
    for (name, more) in [("own", NAMES), ("other", NAMES), ("builder", "")] {
        self_signed(&cluster, name, more).await;
    }
    cluster
        .set_arguments("router", &["--tls-cert", "own.crt", "--tls-key", "own.key", "--tls-client-ca", "builder.crt"]);
    let account = format!(
        "[[client_certificates]]\nsubject = \"builder\"\naccount = \"farm\"\ntenants = [\"{A}\"]\nrights = \"write\"\n"
    );
    cluster.start_with(&[cell(1, ""), tenant(A, ""), account]).await;
    let (key, router) = (cluster.key(A).await, cluster.address("router"));
    assert_says(&doctor(&cluster, &["--tls-ca", "own.crt", "--key", &key]).await.ok(), &["wrote and read"]);
    shell(&cluster, "cat builder.crt builder.key > builder.pem").await.ok();
    assert_says(&doctor(&cluster, &["--tls-ca", "own.crt", "--tls-identity", "builder.pem"]).await.ok(), &["farm"]);

    let helper = async |ca: &str| {
        let request = r#"echo '{"uri": "https://127.0.0.1/"}'"#;
        shell(&cluster, &format!("{request} | $CELLGATE get --endpoint grpcs://{router} --key {key} --tls-ca {ca}"))
            .await
    };
    assert_says(&helper("own.crt").await.ok(), &["Bearer "]);
    assert_says(&helper("other.crt").await.failure(), &["no trusted CA has signed", "--tls-ca"]);
    let untrusted = doctor(&cluster, &["--tls-ca", "other.crt"]).await.stdout;
    assert!(untrusted.contains("pass the router's CA") && !untrusted.contains("clock"), "{untrusted}");
    let by_name = format!("grpcs://localhost:{}", cluster.port("router"));
    assert_says(
        &cluster.run(&["doctor", &by_name, "--tls-ca", "own.crt"]).await.stdout,
        &["not valid for the name localhost"],
    );

    // The first cluster is an external cell of a second.
    let mut front = Cluster::new().await;
    fs::copy(cluster.scratch().join("own.crt"), front.dir().join("own.crt")).unwrap();
    fs::write(front.dir().join("key"), &key).unwrap();
    let external = format!(
        "[[cells]]\nid = 9\naddress = \"{router}\"\nexternal = true\nca_file = \"own.crt\"\ncredential_file = \"key\"\n"
    );
    front.start_with(&[external, tenant(A, "cell = 9")]).await;
    let digest = front.client(A).await.write(b"through both").await.unwrap();
    front.client(A).await.read(&digest).await.unwrap();
}

#[tokio::test]
async fn untidy_files_work_and_unusable_ones_name_the_cure() {
    let mut cluster = Cluster::new().await;
    self_signed(&cluster, "root", "").await;
    self_signed(&cluster, "middle", "-CA root.crt -CAkey root.key").await;
    let leaf = format!("-CA middle.crt -CAkey middle.key {NAMES} -addext basicConstraints=CA:FALSE");
    self_signed(&cluster, "leaf", &leaf).await;
    let script = format!(
        r#"printf '\xef\xbb\xbf%s%s%s' "$(cat root.crt)" "$(cat middle.crt)" "$(cat leaf.crt)" > reversed.crt
        printf '\xef\xbb\xbf%s' "$(cat leaf.key)" > bom.key
        iconv -t UTF-16 root.crt > utf16.crt
        printf '%s%s%s' "$(cat leaf.key)" "$(cat middle.crt)" "$(cat leaf.crt)" > joined.pem
        openssl pkey -in leaf.key -aes256 -passout pass:secret -out locked.key
        openssl ec -in leaf.key -aes256 -passout pass:secret -out locked-old.key
        openssl req {NEW_KEY} -subj /CN=old -keyout old.key | openssl x509 -req -CA root.crt -CAkey root.key -out old.crt
        cat old.crt old.key > old.pem"#
    );
    shell(&cluster, &script).await.ok();
    cluster.set_arguments(
        "router",
        &["--tls-cert", "reversed.crt", "--tls-key", "bom.key", "--tls-client-ca", "utf16.crt"],
    );
    let account = format!(
        "[[client_certificates]]\nsubject = \"leaf\"\naccount = \"farm\"\ntenants = [\"{B}\"]\nrights = \"write\"\n"
    );
    cluster.start_with(&[cell(1, ""), tenant(B, ""), account]).await;
    let healthy = doctor(&cluster, &["--tls-ca", "utf16.crt", "--tls-identity", "joined.pem"]).await.ok();
    assert_says(&healthy, &["the account farm", "wrote and read"]);

    let version_1 = ["X.509 version 1", "-extfile"];
    assert_says(&doctor(&cluster, &["--tls-ca", "root.crt", "--tls-identity", "old.pem"]).await.failure(), &version_1);
    let curl =
        format!("curl -sS --noproxy '*' --cacert root.crt --cert old.pem https://{}/", cluster.address("router"));
    shell(&cluster, &curl).await.failure();
    assert_says(&cluster.process("router").log(), &version_1);

    let encrypted = ["encrypted with a passphrase", "openssl pkey"];
    for (certificate, key, expected) in [
        ("leaf.crt", "locked.key", &encrypted[..]),
        ("leaf.crt", "locked-old.key", &encrypted),
        ("leaf.crt", "root.key", &["does not fit"]),
        ("leaf.key", "leaf.crt", &["this is a key"]),
        ("old.crt", "old.key", &["subjectAltName"]),
    ] {
        let elsewhere = ["router", "--listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0"];
        let started = cluster.run(&[&elsewhere[..], &["--tls-cert", certificate, "--tls-key", key]].concat()).await;
        assert_says(&started.failure(), expected);
    }
}

#[tokio::test]
async fn a_certificate_that_ends_shows_in_the_status_the_page_the_log_and_the_metric() {
    let mut cluster = Cluster::new().await;
    self_signed(&cluster, "own", &format!("{NAMES} -days 5")).await;
    cluster.set_arguments("router", &["--tls-cert", "own.crt", "--tls-key", "own.key"]);
    cluster.start_with(&[cell(1, ""), tenant(A, "")]).await;
    let assert_shown = async |trouble: &str, logged: &str| {
        until(trouble, async || cluster.run(&["status", "--check"]).await.stdout.contains(trouble)).await;
        let page = http().get(format!("http://127.0.0.1:{}/", cluster.process("topology").ops_port)).send();
        assert_says(&page.await.unwrap().text().await.unwrap(), &[trouble]);
        until(logged, async || cluster.process("router").log().contains(logged)).await;
    };
    assert_shown("expires in 4 days", "own.crt expires at").await;
    assert_says(&doctor(&cluster, &["--tls-ca", "own.crt"]).await.stdout, &["holds only until"]);

    let (key, mut expired) = (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]).unwrap());
    expired.not_after = rcgen::date_time_ymd(2020, 1, 1);
    fs::write(cluster.scratch().join("own.crt"), expired.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(cluster.scratch().join("own.key"), key.serialize_pem()).unwrap();
    assert_shown("expired at 2020-01-01", "own.crt expired at").await;
    let metric =
        cluster.process("router").metric("cellgate_certificate_expiry_timestamp_seconds", &["name=\"public\""]);
    assert_eq!(metric.await, 1_577_836_800.0);
    assert_says(&doctor(&cluster, &["--tls-ca", "own.crt"]).await.stdout, &["expired at 2020-01-01", "renew it"]);

    self_signed(&cluster, "own", &format!("{NAMES} -days 90")).await;
    until("all is well again", async || cluster.run(&["status", "--check"]).await.succeeded).await;
}
