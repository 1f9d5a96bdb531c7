//! Limits on tenants, and on callers without a credential.

use bytes::Bytes;
use cellgate_model::Rpc;
use cellgate_net::grpc::{frame, prefixed};
use tokio::{io::AsyncWriteExt, net::TcpStream, task::JoinSet};
use tonic::Code;

use crate::support::*;

const LIMITED: &str = "spoke-limited";
const FREE: &str = "spoke-free";

#[tokio::test]
async fn a_tenant_over_a_limit_is_refused_and_others_are_not() {
    let config =
        |limit: &str| ["[limits]\nqueue_millis = 100\n".into(), cell(1, ""), tenant(LIMITED, limit), tenant(FREE, "")];
    let mut cluster = Cluster::start(&config("calls_per_second = 1")).await;
    let (limited, free) = (cluster.client(LIMITED).await, cluster.client(FREE).await);
    let refused_for = async |limit: &str| {
        let refusal = eventually("a call is refused", async || limited.missing(&[]).await.err()).await;
        assert!(refusal.code() == Code::ResourceExhausted && refusal.message().contains(limit), "{refusal}");
        free.missing(&[]).await.unwrap();
    };
    refused_for("calls_per_second").await;

    cluster.configure(&config("calls_in_flight = 1")).await;
    let (sender, bearer) = (raw::connect(&cluster.address("router")).await, format!("Bearer {}", limited.key));
    let hold_slot = async |data: &[u8]| {
        let (response, mut sending) = raw::open(&sender, Rpc::Write, &[("authorization", &bearer)]).await.unwrap();
        sending
            .send_data(
                frame(&Client::messages(&limited.write_name(&sha256(data), false), 0, data, data.len() - 1)[0]),
                false,
            )
            .unwrap();
        (response, sending)
    };
    // A write that meets a probe in the slot may be refused itself, so each probe follows another write.
    let mut held = Vec::new();
    until("a write holds the slot", async || {
        held.push(hold_slot(b"xy").await);
        limited.missing(&[]).await.is_err()
    })
    .await;
    refused_for("calls_in_flight").await;
    let answer = http().get(cluster.url("/spoke-limited/key")).bearer_auth(&limited.key).send().await.unwrap();
    assert!(answer.status() == 503 && answer.headers().contains_key("retry-after"));
    drop(held);
    until("the slot is free again", async || limited.missing(&[]).await.is_ok()).await;

    cluster.configure(&config("mib_per_second = 0.0005")).await;
    let _held = hold_slot(&noise(1, 60_000)).await;
    refused_for("mib_per_second").await;
    cluster.until_tenant(LIMITED, "refusals are counted", |tenant| tenant.refusals >= 4).await;
}

#[tokio::test]
async fn strangers_cost_bounded_memory_and_a_build_goes_on() {
    cellgate_net::server::raise_file_limit();
    let cluster = Cluster::start(&["[limits]\nunauthenticated_mib = 16\n".into(), cell(1, ""), tenant(FREE, "")]).await;
    let (client, address) = (cluster.client(FREE).await, cluster.address("router"));
    let load = Load::start(&client).await;

    let mut idle = Vec::new();
    for number in 0..4000 {
        let mut socket = TcpStream::connect(&address).await.unwrap();
        let beginnings: [&[u8]; 3] = [
            b"",
            b"GET /spoke-free/cas/0 HTTP/1.1\r\nhost: slo",
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
        ];
        let _ = socket.write_all(beginnings[number % 3]).await;
        idle.push(socket);
    }
    let sender = raw::connect(&address).await;
    let mut endless = JoinSet::new();
    for _ in 0..12 {
        let (response, mut sending) = raw::open(&sender, Rpc::FindMissingBlobs, &[]).await.unwrap();
        // One field of 30 MiB that is not the name.
        let mut start = prefixed(31 << 20, 5);
        start.extend_from_slice(&[0x12, 0x80, 0x80, 0x80, 0x0f]);
        sending
            .send_data(start.freeze(), false)
            .and_then(|()| sending.send_data(Bytes::from(vec![0; 20 << 20]), false))
            .unwrap();
        endless.spawn(async move { (raw::status(response).await, sending).0 });
    }
    assert_eq!(endless.join_all().await, [Code::ResourceExhausted; 12]);
    let mut slow = Vec::new();
    for round in 0..12_000 {
        // A connection that is closed for this has been dealt with.
        let Ok((response, mut sending)) = raw::open(&sender, Rpc::Write, &[]).await else { break };
        let _ = sending.send_data(Bytes::from_static(b"\0"), false);
        slow.extend((round % 2 == 0).then_some((response, sending)));
    }
    let router = cluster.process("router");
    until("the flood's connection is closed", async || raw::open(&sender, Rpc::Write, &[]).await.is_err()).await;

    load.finish(&client).await;
    cluster.client_with(FREE, Some(&client.key)).write(b"a new connection").await.unwrap();
    assert!(router.metric("cellgate_connections", &["server=\"router\""]).await <= 2010.0);
    assert!(router.memory_mib() < 200, "{} MiB", router.memory_mib());
}

#[tokio::test]
async fn a_stranger_that_takes_no_answers_is_cut_off() {
    let cluster = Cluster::start(&[cell(1, "")]).await;
    let socket = TcpStream::connect(cluster.address("router")).await.unwrap();
    let (mut sender, connection) =
        h2::client::Builder::new().initial_window_size(0).handshake::<_, Bytes>(socket).await.unwrap();
    let connection = tokio::spawn(connection);
    let mut unread = Vec::new();
    while unread.len() < 10_000 && !connection.is_finished() {
        let request = http::Request::get("http://localhost/").body(()).unwrap();
        let Ok((response, _)) = sender.send_request(request, true) else { break };
        let Ok(response) = response.await else { break };
        unread.push(response);
    }
    assert_eq!(unread.len(), 4096);
}
