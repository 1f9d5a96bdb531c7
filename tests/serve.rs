//! `cellgate serve`: one process for one host.

use std::{fs, net::TcpListener, process::Command};

use cellgate_load::{Account, Endpoint, Strain, on_own_thread};
use cellgate_model::Credentials;
use cellgate_net::Dialer;
use cellgate_proto::google::bytestream::WriteRequest;
use rustix::process::Signal;
use serde_json::json;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use crate::support::*;

const A: &str = "spoke-alpha";
const B: &str = "spoke-beta";

async fn serving(config: &[String]) -> Cluster {
    let mut cluster = Cluster::new().await;
    cluster.write_config(config);
    cluster.up("serve").await;
    cluster.until("every tenant has a cell", |status| status.tenants.iter().all(|tenant| tenant.cell != 0)).await;
    cluster
}

fn key_in(lines: &str) -> &str {
    lines.split_once("Bearer ").unwrap().1.split('"').next().unwrap()
}

/// Runs `serve` on a folder that is not there yet, and gives the lines that it prints.
async fn first_start(cluster: &mut Cluster) -> String {
    cluster.spawn("serve").await.until("it prints a key", async |serve| serve.log().contains("Bearer ")).await;
    let log = cluster.process("serve").log();
    log.lines().filter(|line| line.starts_with("build ")).map(|line| format!("{line}\n")).collect()
}

#[tokio::test]
async fn one_command_makes_a_cache_with_tls_that_bazel_hits_and_that_stays_warm() {
    let mut cluster = Cluster::empty();
    let ca = TestCa::new(cluster.scratch(), "public");
    ca.secure(&mut cluster, "serve");
    let lines = first_start(&mut cluster).await;
    let endpoint = format!("grpcs://localhost:{}", cluster.port("router"));
    assert!(lines.starts_with(&format!("build --remote_cache={endpoint}\n")), "{lines}");
    assert_eq!(fs::read_to_string(cluster.dir().join("first.bazelrc")).unwrap(), lines);

    let bazel = Bazel::default();
    let rc = bazel.workspace().join(".bazelrc");
    let trust = format!("build --tls_certificate={}\n", ca.path.display());
    fs::write(&rc, fs::read_to_string(&rc).unwrap() + &lines + &trust).unwrap();
    assert_eq!(bazel.hits(&[]).await, 0);

    cluster.stop("serve").await;
    cluster.up("serve").await;
    assert_eq!(bazel.hits(&[]).await, Bazel::ACTIONS);
    let serve = cluster.process("serve");
    assert_eq!(serve.log().matches(key_in(&lines)).count(), 1, "the key is printed once");
    let page = http().get(format!("http://127.0.0.1:{}/", serve.ops_port)).send().await.unwrap().text().await.unwrap();
    assert!(page.contains("spoke-dev") && page.contains("Cell 1"));

    let credentials = Credentials { ca_pem: Some(ca.pem()), ..Credentials::default() };
    let stranger = Client::with_tls(&endpoint, &credentials, "spoke-dev");
    assert_eq!(code(stranger.get_result("any").await), Code::Unauthenticated);
}

#[tokio::test]
async fn its_cell_gets_calls_without_a_socket_and_checks_and_records_them_as_ever() {
    // Nothing listens at the cell's address, so no call can go that way.
    let mut cluster = Cluster::new().await;
    cluster.write_config(&[cell(1, ""), tenant(A, ""), tenant(B, "")]);
    cluster.set_arguments("serve", &["--cell-listen", "127.0.0.1:0", "--memory-mib", "128"]);
    cluster.up("serve").await;
    cluster.until_tenant(B, "it has a cell", |tenant| tenant.cell == 1).await;
    let (a, b) = (cluster.client(A).await, cluster.client(B).await);

    let large = noise(1, 9 << 20);
    let digest = a.write(&large).await.unwrap();
    assert!(a.read(&digest).await.unwrap() == large);
    let result = a.build("compile", b"object").await.unwrap();
    assert_eq!(a.get_result("compile").await.unwrap(), result);
    assert_eq!(code(b.read(&digest).await), Code::NotFound);
    assert_eq!(code(a.write_as(&sha256(b"12345"), b"54321").await), Code::InvalidArgument);
    cluster.audit_record("cell-1", json!({"rpc": "Read", "result": "ok", "instance_name": A, "bytes": 9 << 20})).await;

    // An HTTP/1.1 client stops at the announced length, and the cell must still count a hit.
    let url = cluster.url(&format!("/{A}/gradle/entry"));
    assert!(http().put(&url).bearer_auth(&a.key).body(large.clone()).send().await.unwrap().status().is_success());
    let head = http().head(&url).bearer_auth(&a.key).send().await.unwrap();
    assert_eq!(head.headers()["content-length"], large.len().to_string());
    let got = http().get(&url).bearer_auth(&a.key).send().await.unwrap();
    assert_eq!(got.content_length(), Some(large.len() as u64));
    assert!(got.bytes().await.unwrap() == large);
    let record = cluster.audit_record("cell-1", json!({"rpc": "HttpGetValue"})).await;
    assert_eq!(record["result"], "ok", "{record}");

    let serve = cluster.process("serve");
    assert_eq!(serve.metric("cellgate_connections", &["server=\"cell\""]).await, 0.0);
    assert!(serve.metric("cellgate_router_calls_total", &[]).await > 0.0);
    assert_eq!(serve.log().matches("memory budget").count(), 1);
    assert!(cluster.audit("router").iter().all(|record| record["rpc"] != "Read"), "a call is recorded once");
}

#[tokio::test]
async fn a_tenant_that_stalls_harms_no_neighbour_and_the_process_keeps_to_its_one_budget() {
    const MEMORY_MIB: u64 = 512;
    cellgate_net::server::raise_file_limit();
    for strain in [Strain::UnreadBatches, Strain::StalledDownloads, Strain::StalledUploads] {
        let mut cluster = Cluster::new().await;
        cluster.write_config(&[cell(1, &strain.cell_keys()), tenant(A, &strain.tenant_keys()), tenant(B, "")]);
        cluster.set_arguments("serve", &["--threads", "1", "--memory-mib", &MEMORY_MIB.to_string()]);
        cluster.up("serve").await;
        cluster.until("both have a cell", |status| status.tenants.iter().all(|tenant| tenant.cell != 0)).await;
        let address = cellgate_config::parse_address(&format!("grpc://{}", cluster.address("router")), 0).unwrap();
        let account = async |tenant: &str| Account {
            endpoint: Endpoint::new(Dialer::to_outsider(&address, &Credentials::default()).unwrap()).unwrap(),
            instance: tenant.into(),
            key: cluster.key(tenant).await,
        };
        let (heavy, quiet) = ([account(A).await], account(B).await);

        let observed = on_own_thread(async move || strain.run(&heavy, quiet, PATIENCE).await).await;
        let peak = cluster.process("serve").peak_resident_mib();
        eprintln!("a tenant {}: {peak} MiB, {observed:?}", strain.description());
        assert!(observed.is_ok() && peak <= MEMORY_MIB);
    }
}

/// An upload that the cell has begun to take, and the rest of its messages.
struct Upload {
    messages: tokio::sync::mpsc::Sender<WriteRequest>,
    rest: Vec<WriteRequest>,
    call: tokio::task::JoinHandle<Result<i64, tonic::Status>>,
}

impl Upload {
    async fn begin(client: &Client, data: &[u8]) -> Self {
        let mut all = Client::messages(&client.write_name(&sha256(data), false), 0, data, 64 << 10);
        let rest = all.split_off(all.len() - 1);
        let (messages, sent) = tokio::sync::mpsc::channel(1);
        let mut streams = client.streams();
        let call =
            tokio::spawn(async move { Ok(streams.write(ReceiverStream::new(sent)).await?.get_ref().committed_size) });
        // This is more than all windows and buffers on the way hold.
        for message in all {
            messages.send(message).await.unwrap();
        }
        Self { messages, rest, call }
    }
}

#[tokio::test]
async fn a_stop_finishes_the_calls_in_flight_and_a_broken_upload_stores_nothing() {
    let mut cluster = serving(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let [kept, broken] = [1, 2].map(|seed| noise(seed, 8 << 20));
    Upload::begin(&client, &broken).await.call.abort();
    let Upload { messages, rest, call } = Upload::begin(&client, &kept).await;

    let mut serve = cluster.take("serve");
    serve.signal(Signal::TERM);
    let ready = format!("http://127.0.0.1:{}/readyz", serve.ops_port);
    serve.until("it drains", async |_| http().get(&ready).send().await.unwrap().status() == 503).await;
    for message in rest {
        messages.send(message).await.unwrap();
    }
    drop(messages);
    assert_eq!(call.await.unwrap().unwrap(), 8 << 20);
    assert!(serve.exit().await.success());
    assert!(!serve.log().contains("cut off"), "{}", serve.log());

    cluster.up("serve").await;
    let client = cluster.client_with(A, Some(&client.key));
    assert!(client.read(&sha256(&kept)).await.unwrap() == kept);
    assert_eq!(client.missing(&[sha256(&broken)]).await.unwrap(), 1);
}

#[tokio::test]
async fn it_grows_into_a_cluster_warm_and_under_load() {
    let mut cluster = serving(&[cell(1, ""), tenant(A, "cell = 1")]).await;
    let client = cluster.client(A).await;
    let mut load = Load::start(&client).await;

    cluster.configure(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1")]).await;
    cluster.up("cell-2").await;
    cluster.until("both cells are up", |status| status.cells.iter().all(|cell| cell.healthy)).await;
    for owner in [2, 1, 2] {
        cluster.configure(&[cell(1, ""), cell(2, ""), tenant(A, &format!("cell = {owner}"))]).await;
        cluster.until_tenant(A, "it has moved", |tenant| tenant.cell == owner && !tenant.moving).await;
        load.goes_on().await;
    }
    load.finish(&client).await;

    // The same folder serves the three commands, with nothing to convert.
    let result = client.build("last", b"object").await.unwrap();
    cluster.stop("serve").await;
    for name in ["topology", "cell-1", "router"] {
        cluster.up(name).await;
    }
    assert_eq!(cluster.client_with(A, Some(&client.key)).get_result("last").await.unwrap(), result);
    let refusal = cluster.run(&["serve", "--listen", "127.0.0.1:0"]).await.failure();
    assert!(refusal.contains("is in use by a running topology"), "{refusal}");
}

#[tokio::test]
async fn it_starts_despite_a_taken_inner_port_or_an_invalid_edit_and_a_bad_flag_makes_nothing() {
    let mut cluster = Cluster::empty();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let refusal = cluster.run(&["serve", "--listen", &address]).await.failure();
    assert!(refusal.contains("--listen") && !cluster.dir().exists(), "{refusal}");

    cluster.set_arguments("serve", &["--no-print-key"]);
    let (file, lines) = (cluster.dir().join("config.toml"), cluster.dir().join("first.bazelrc"));
    let serve = cluster.spawn("serve").await;
    serve.until("it makes a key", async |_| fs::read(&lines).is_ok_and(|lines| !lines.is_empty())).await;
    let key = key_in(&fs::read_to_string(&lines).unwrap()).to_owned();
    let result = cluster.client_with("spoke-dev", Some(&key)).build("compile", b"object").await.unwrap();

    let cell_address = cluster.status().await.cells[0].address.clone();
    let valid = fs::read_to_string(&file).unwrap().replace(&cell_address, &address);
    for config in [valid, "[[cells]\n".into()] {
        cluster.stop("serve").await;
        fs::write(&file, config).unwrap();
        cluster.up("serve").await;
        assert_eq!(cluster.client_with("spoke-dev", Some(&key)).get_result("compile").await.unwrap(), result);
    }
    assert!(!cluster.process("serve").log().contains(&key));
}

#[tokio::test]
async fn git_takes_no_secret_from_the_folders_that_commands_make() {
    let mut cluster = Cluster::empty();
    first_start(&mut cluster).await;
    let workspace = cluster.scratch().join("workspace");
    fs::create_dir_all(workspace.join("shared")).unwrap();
    fs::write(workspace.join("shared/notes.txt"), "mine").unwrap();
    let backup = cluster.scratch().join("backup.tar");
    cluster.run(&["backup", backup.to_str().unwrap()]).await.ok();
    cluster.run(&["restore", backup.to_str().unwrap(), "--dir", "workspace/restored"]).await.ok();
    for folder in ["workspace/new", "workspace/shared"] {
        cluster.run(&["init", "--dir", folder]).await.ok();
    }
    let ports = ["--listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0"];
    let servers: [(&[&str], &str); 2] = [
        (&["dev", "--dir", "workspace/.cellgate"], "Bearer "),
        (&["router", "--state-dir", "workspace/state"], "router is listening"),
    ];
    for (arguments, sign) in servers {
        let log = cluster.scratch().join(format!("{}.log", arguments[0]));
        let mut server = Process::spawn(cluster.command(&[arguments, &ports].concat()), &log, 0);
        server.until("it has written its files", async |server| server.log().contains(sign)).await;
    }
    cluster.stop("serve").await;
    fs::rename(cluster.dir().join("cell-1"), workspace.join("data")).unwrap();
    fs::rename(cluster.dir(), workspace.join("served")).unwrap();

    let mut git = Command::new("sh");
    git.args(["-ec", "git init --quiet; git add -A; git ls-files"]).current_dir(&workspace);
    assert_eq!(run(git).await.ok(), "shared/.gitignore\nshared/config.toml\nshared/notes.txt");
}
