//! One GET, with the allow-list applied at every hop.

use std::{error::Error, net::SocketAddr, sync::Arc, time::Duration};

use cellgate_proto::Refusal;
use reqwest::{
    Client, Response,
    header::{self, HeaderMap, HeaderValue},
    redirect,
};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use url::Url;

use super::{
    Wanted,
    retry::{Failed, Retry},
};
use crate::{Headers, shown, unusable};

const MAX_REDIRECTS: usize = 10;
const CONNECT_TIME: Duration = Duration::from_secs(10);
pub(crate) const SILENCE: Duration = Duration::from_secs(30);

/// Where a request goes, once it has passed the allow-list.
pub(crate) struct Hop {
    pub url: Url,
    pub addresses: Vec<SocketAddr>,
    pub headers: Headers,
}

/// Follows redirects to an answer with content. `range` has the headers that ask for a part, if any.
pub async fn get(wanted: &Wanted<'_>, range: &HeaderMap) -> Result<(Response, Hop), Failed> {
    let Wanted { allowed, url, headers, .. } = *wanted;
    let mut hop = Hop { addresses: allowed.resolve(url).await?, url: url.clone(), headers: headers.clone() };
    for _ in 0..=MAX_REDIRECTS {
        let response = send(&hop, range).await?;
        match response.status().as_u16() {
            200 => return Ok((response, hop)),
            206 if !range.is_empty() => return Ok((response, hop)),
            301..=303 | 307 | 308 => {}
            _ => return Err(refused(&response)),
        }
        let location = response.headers().get(header::LOCATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let url = location.and_then(|location| hop.url.join(location).ok());
        let url = url.ok_or_else(|| unusable("the origin redirects without saying where to"))?;
        let addresses = allowed
            .resolve(&url)
            .await
            .map_err(|refusal| Refusal::new(refusal.code, format!("after a redirect, {refusal}")))?;
        let headers = if url.origin() == hop.url.origin() { hop.headers } else { Headers::default() };
        hop = Hop { url, addresses, headers };
    }
    Err(unusable(format!("more than {MAX_REDIRECTS} redirects, the last to {}", shown(hop.url.as_str()))).into())
}

/// A client for each hop, tied to the addresses that were checked: a second look-up could answer differently, and so
/// could a proxy.
async fn send(hop: &Hop, range: &HeaderMap) -> Result<Response, Failed> {
    let client = Client::builder()
        .tls_backend_preconfigured(tls().await?.clone())
        .resolve_to_addrs(hop.url.host_str().unwrap_or_default(), &hop.addresses)
        .no_proxy()
        .redirect(redirect::Policy::none())
        .connect_timeout(CONNECT_TIME)
        .read_timeout(SILENCE)
        .user_agent(concat!("cellgate/", env!("CARGO_PKG_VERSION")))
        .build()
        .map_err(|error| failure("cannot make an HTTP client", error))?;
    let mut headers = hop.headers.0.clone();
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    headers.extend(range.clone());
    let request = client.get(hop.url.clone()).headers(headers);
    request.send().await.map_err(|error| failure("the origin does not answer", error))
}

async fn tls() -> Result<&'static ClientConfig, Refusal> {
    static CONFIG: OnceCell<ClientConfig> = OnceCell::const_new();
    let load = || {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        Some(builder.with_safe_default_protocol_versions().ok()?.with_root_certificates(roots).with_no_client_auth())
    };
    let loaded = || async { tokio::task::spawn_blocking(load).await.ok().flatten().ok_or(()) };
    CONFIG.get_or_try_init(loaded).await.map_err(|()| Refusal::unavailable("cannot set up TLS for downloads"))
}

fn refused(response: &Response) -> Failed {
    let status = response.status();
    let message = format!("the origin answers {status}");
    let asked_pause = response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let retry = Retry::After(Duration::from_secs(asked_pause.unwrap_or(0)));
    match status.as_u16() {
        404 | 410 => Failed::for_good(Refusal::not_found(message)),
        401 | 403 => Failed::for_good(Refusal::denied(message)),
        429 => Failed { refusal: Refusal::exhausted(message), retry },
        408 | 500.. => Failed { refusal: Refusal::unavailable(message), retry },
        _ => Failed::for_good(unusable(message)),
    }
}

pub fn failure(what: &str, error: reqwest::Error) -> Failed {
    let error = error.without_url();
    let cause = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last();
    let message = format!("{what}: {}", cause.unwrap_or(&error));
    if error.is_timeout() {
        Refusal::deadline(message).into()
    } else if message.contains("invalid peer certificate") {
        // The error's type is hidden within two others.
        Failed::for_good(Refusal::unavailable(message))
    } else {
        Refusal::unavailable(message).into()
    }
}
