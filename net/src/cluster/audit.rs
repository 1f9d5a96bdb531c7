//! Answers topology's queries of this process's audit log.

use std::time::Duration;

use cellgate_proto::v1::{AuditAnswer, AuditPage, AuditQuery, AuditSource, audit_service_client::AuditServiceClient};
use cellgate_telemetry::audit::{Destination, log_id, read_page};
use futures_util::future::join_all;
use tonic::{Code, Status, transport::Channel};

use super::TopologyClient;
use crate::{backoff::Backoff, random};

/// How often a topology of the first release is asked whether it has been upgraded.
const RETRY_OLDER_AFTER: Duration = Duration::from_secs(1);

/// Runs for as long as the process does. Any replica may be asked for the logs, so each gets a stream.
/// `process` is what a router calls itself in its reports.
pub async fn answer_audit_queries(topology: TopologyClient, log: Destination, process: Option<String>) {
    let own_file = if let Destination::File(path) = &log { log_id(path) } else { None };
    let source = AuditSource {
        log: own_file.unwrap_or_else(random::id),
        host: std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().into(),
        process: process.unwrap_or_default(),
    };
    let streams: Vec<_> =
        topology.channels().into_iter().map(|channel| keep_answering(channel, &source, &log)).collect();
    join_all(streams).await;
}

async fn keep_answering(channel: Channel, source: &AuditSource, log: &Destination) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(500));
    loop {
        match answer_all(channel.clone(), source, log).await {
            Err(status) if status.code() == Code::Unimplemented => tokio::time::sleep(RETRY_OLDER_AFTER).await,
            _ => backoff.pause().await,
        }
    }
}

/// One query at a time, so that readers of the log never take more than one thread from the calls.
async fn answer_all(channel: Channel, source: &AuditSource, log: &Destination) -> Result<(), Status> {
    let mut topology = AuditServiceClient::new(channel);
    let mut queries = topology.await_queries(source.clone()).await?.into_inner();
    while let Some(query) = queries.message().await? {
        let (id, log) = (query.id.clone(), log.clone());
        let page = tokio::task::spawn_blocking(move || page_of(&log, &query)).await.ok();
        topology.answer(AuditAnswer { id, page }).await?;
    }
    Ok(())
}

fn page_of(log: &Destination, query: &AuditQuery) -> AuditPage {
    let page = match log {
        Destination::File(path) => read_page(path, query).map_err(|error| format!("its log cannot be read: {error}")),
        Destination::Stdout => Err("it logs to standard output: pipe that into `cellgate audit -`".into()),
        Destination::Off => Err("it keeps no log, since it runs with --audit-log off".into()),
    };
    page.unwrap_or_else(|fault| AuditPage { fault, ..AuditPage::default() })
}
