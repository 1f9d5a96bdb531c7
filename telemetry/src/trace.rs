//! OpenTelemetry traces: one span for a call at the router and one at its cell, sent as OTLP/HTTP with JSON.
//!
//! Until `Exporter::start` has run, a call pays one look at a static for all this.

use std::{
    sync::OnceLock,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, ensure};
use cellgate_model::Outcome;
use cellgate_proto::request_metadata;
use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use metrics::Counter;
use serde_json::{Value, json};
use tokio::{sync::mpsc, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use crate::{
    explain::explain,
    record::{CallRecord, Instance},
};

pub const PARENT: HeaderName = HeaderName::from_static("traceparent");
/// Spans that wait for the collector. Further ones are counted and dropped.
const QUEUE: usize = 8192;
const BATCH: usize = 512;
const SEND_EVERY: Duration = Duration::from_secs(1);
const SEND_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_TEXT_BYTES: usize = 512;

static TRACER: OnceLock<Tracer> = OnceLock::new();

struct Tracer {
    queue: mpsc::Sender<Value>,
    ratio: f64,
    dropped: Counter,
}

/// The W3C trace context that a call came with.
#[derive(Debug, PartialEq)]
struct Parent {
    trace: [u8; 16],
    span: [u8; 8],
    is_sampled: bool,
}

impl Parent {
    fn parse(value: &HeaderValue) -> Option<Self> {
        let mut parts = value.to_str().ok()?.split('-');
        let mut next = || parts.next().filter(|part| part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')));
        let [version] = const_hex::decode_to_array(next()?).ok()?;
        let (trace, span) = (const_hex::decode_to_array(next()?).ok()?, const_hex::decode_to_array(next()?).ok()?);
        let [flags] = const_hex::decode_to_array(next()?).ok()?;
        // Only a later version may have more parts.
        let is_valid = version != 0xff && (version > 0 || parts.next().is_none()) && trace != [0; 16] && span != [0; 8];
        is_valid.then_some(Self { trace, span, is_sampled: flags & 1 == 1 })
    }
}

/// One call's time in this process, if that call is traced.
pub struct Span {
    trace: [u8; 16],
    id: [u8; 8],
    parent: Option<[u8; 8]>,
    started: SystemTime,
    metadata: Option<HeaderValue>,
}

impl Span {
    /// A caller that takes part in a trace decides whether its call is recorded. Of the others, a share is.
    #[inline]
    pub fn begin(headers: &HeaderMap) -> Option<Box<Self>> {
        Self::sample(TRACER.get()?.ratio, headers)
    }

    fn sample(ratio: f64, headers: &HeaderMap) -> Option<Box<Self>> {
        let parent = headers.get(PARENT).and_then(Parent::parse);
        let by_chance = || ratio > 0.0 && fastrand::f64() < ratio;
        parent.as_ref().map_or_else(by_chance, |parent| parent.is_sampled).then(|| {
            Box::new(Self {
                trace: parent.as_ref().map_or_else(|| fastrand::u128(1..).to_be_bytes(), |parent| parent.trace),
                id: fastrand::u64(1..).to_be_bytes(),
                parent: parent.map(|parent| parent.span),
                started: SystemTime::now(),
                metadata: headers.get(request_metadata::HEADER).cloned(),
            })
        })
    }

    /// Makes this span the parent of what a request causes.
    pub fn pass_on(&self, headers: &mut HeaderMap) {
        let text = format!("00-{}-{}-01", const_hex::encode(self.trace), const_hex::encode(self.id));
        if let Ok(value) = HeaderValue::try_from(text) {
            headers.insert(PARENT, value);
        }
    }

    #[cold]
    pub(crate) fn end(&self, record: &CallRecord) {
        let Some(tracer) = TRACER.get() else { return };
        match tracer.queue.try_reserve() {
            Ok(place) => place.send(self.to_otlp(record)),
            Err(_) => tracer.dropped.increment(1),
        }
    }

    fn to_otlp(&self, record: &CallRecord) -> Value {
        const KIND_SERVER: u8 = 2;
        const STATUS_ERROR: u8 = 2;
        let nanos = |moment: SystemTime| moment.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().to_string();
        let metadata = self.metadata.as_ref().and_then(request_metadata::decode).unwrap_or_default();
        let tenant = match record.instance {
            Instance::Tenant(name) => name.as_str(),
            Instance::Unresolved(_) | Instance::Unnamed => "",
        };
        let mut attributes = attributes(&[
            ("cellgate.tenant", tenant),
            ("cellgate.result", record.outcome.name()),
            ("cellgate.reason", record.reason.as_deref().unwrap_or("")),
            ("bazel.invocation_id", &metadata.tool_invocation_id),
            ("bazel.action_id", &metadata.action_id),
            ("bazel.target", &metadata.target_id),
        ]);
        attributes.push(json!({"key": "cellgate.bytes", "value": {"intValue": record.bytes.to_string()}}));
        json!({
            "traceId": const_hex::encode(self.trace),
            "spanId": const_hex::encode(self.id),
            "parentSpanId": self.parent.map(const_hex::encode).unwrap_or_default(),
            "name": record.name.as_str(),
            "kind": KIND_SERVER,
            "startTimeUnixNano": nanos(self.started),
            "endTimeUnixNano": nanos(SystemTime::now()),
            "attributes": attributes,
            "status": {"code": if record.outcome == Outcome::Error { STATUS_ERROR } else { 0 }},
        })
    }
}

fn attributes(pairs: &[(&str, &str)]) -> Vec<Value> {
    let attribute = |(key, text): &(&str, &str)| {
        let text = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
        json!({"key": key, "value": {"stringValue": text}})
    };
    pairs.iter().filter(|(_, text)| !text.is_empty()).map(attribute).collect()
}

/// The task that sends spans to a collector.
pub struct Exporter {
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Exporter {
    /// `ratio` is the share of calls that begin a trace here. Must run after `metrics::install`.
    pub fn start(service: &str, collector: &reqwest::Url, ratio: f64) -> anyhow::Result<Self> {
        let mut url = collector.clone();
        url.set_path(&format!("{}/v1/traces", collector.path().trim_end_matches('/').trim_end_matches("/v1/traces")));
        let client =
            reqwest::Client::builder().timeout(SEND_TIMEOUT).build().context("cannot set up the trace exporter")?;
        let (queue, mut spans) = mpsc::channel(QUEUE);
        let dropped = metrics::counter!("cellgate_trace_spans_dropped_total");
        ensure!(TRACER.set(Tracer { queue, ratio, dropped: dropped.clone() }).is_ok(), "traces are on already");

        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let resource =
            attributes(&[("service.name", service), ("service.version", crate::SOFTWARE), ("host.name", host.trim())]);
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let mut was_well = true;
            while !(stopped.is_cancelled() && spans.is_empty()) {
                if spans.len() < BATCH {
                    stopped.run_until_cancelled(tokio::time::sleep(SEND_EVERY)).await;
                }
                let batch: Vec<_> = std::iter::from_fn(|| spans.try_recv().ok()).take(BATCH).collect();
                if batch.is_empty() {
                    continue;
                }
                let count = batch.len() as u64;
                let scope = json!({"scope": {"name": "cellgate"}, "spans": batch});
                let body = json!({"resourceSpans": [{"resource": {"attributes": resource}, "scopeSpans": [scope]}]});
                let request = client.post(url.clone()).header(CONTENT_TYPE, "application/json").body(body.to_string());
                let sent = request.send().await.and_then(reqwest::Response::error_for_status);
                let is_news = std::mem::replace(&mut was_well, sent.is_ok());
                if let Err(error) = sent {
                    dropped.increment(count);
                    if is_news {
                        // The URL may hold a password.
                        tracing::warn!("spans are being dropped: {}", explain(&error.without_url()));
                    }
                }
            }
        });
        Ok(Self { stop, task })
    }
}

impl Drop for Exporter {
    /// Sends what is queued, if the collector takes it at once.
    fn drop(&mut self) {
        self.stop.cancel();
        let sent = tokio::time::timeout(SEND_EVERY, &mut self.task);
        let _ = tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(sent));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_valid_parent_and_the_ratio_otherwise() {
        let (trace, span) = ("ab".repeat(16), "cd".repeat(8));
        let sample = |ratio, parent: &str| {
            Span::sample(ratio, &HeaderMap::from_iter([(PARENT, parent.parse().unwrap())])).map(|span| span.parent)
        };
        assert_eq!(sample(0.0, &format!("00-{trace}-{span}-01")), Some(Some([0xcd; 8])));
        assert_eq!(sample(0.0, &format!("01-{trace}-{span}-03-more")), Some(Some([0xcd; 8])));
        assert_eq!(sample(1.0, &format!("00-{trace}-{span}-00")), None);
        for bad in [
            format!("ff-{trace}-{span}-01"),
            format!("00-{trace}-{span}-01-more"),
            format!("00-{}-{span}-01", "0".repeat(32)),
            format!("00-{}-{span}-01", trace.to_uppercase()),
            format!("00-{trace}-{span}"),
        ] {
            assert_eq!((sample(1.0, &bad), sample(0.0, &bad)), (Some(None), None), "{bad}");
        }
    }
}
