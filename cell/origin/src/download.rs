//! One GET over HTTP or HTTPS, with the allow-list applied at every hop.

use std::{error::Error, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use cellgate_proto::Refusal;
use reqwest::{
    Client, Response, StatusCode,
    header::{self, HeaderValue},
    redirect,
};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use url::Url;

use crate::{AllowList, Checksum, Headers, checksum::Verifier, shown, unusable};

const MAX_REDIRECTS: usize = 10;
const CONNECT_TIME: Duration = Duration::from_secs(10);
pub(crate) const SILENCE: Duration = Duration::from_secs(30);

/// The body of an answer that is being received.
pub struct Download {
    response: Response,
    verifier: Option<Verifier>,
    pub(crate) last_hop: Hop,
}

/// Where a request goes, once it has passed the allow-list.
pub(crate) struct Hop {
    pub url: Url,
    pub addresses: Vec<SocketAddr>,
    pub headers: Headers,
}

impl Download {
    pub async fn open(
        allowed: &AllowList,
        url: &Url,
        headers: &Headers,
        checksum: Option<&Checksum>,
    ) -> Result<Self, Refusal> {
        let mut hop = Hop { addresses: allowed.resolve(url).await?, url: url.clone(), headers: headers.clone() };
        for _ in 0..=MAX_REDIRECTS {
            let response = get(&hop).await?;
            match response.status().as_u16() {
                200 => return Ok(Self { response, verifier: checksum.map(Checksum::verifier), last_hop: hop }),
                301..=303 | 307 | 308 => {}
                _ => return Err(refused(response.status())),
            }
            let location =
                response.headers().get(header::LOCATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
            let url = location.and_then(|location| hop.url.join(location).ok());
            let url = url.ok_or_else(|| unusable("the origin redirects without saying where to"))?;
            let addresses = allowed
                .resolve(&url)
                .await
                .map_err(|refusal| Refusal::new(refusal.code, format!("after a redirect, {refusal}")))?;
            let headers = if url.origin() == hop.url.origin() { hop.headers } else { Headers::default() };
            hop = Hop { url, addresses, headers };
        }
        Err(unusable(format!("more than {MAX_REDIRECTS} redirects, the last to {}", shown(hop.url.as_str()))))
    }

    /// If the origin says.
    pub fn size(&self) -> Option<u64> {
        self.response.content_length()
    }

    /// `None` only once all has come and the checksum is right.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let piece = self.response.chunk().await.map_err(|error| failure("the download broke off", error))?;
        match &piece {
            Some(piece) => self.verifier.iter_mut().for_each(|verifier| verifier.update(piece)),
            None => self.verifier.take().map_or(Ok(()), Verifier::finish)?,
        }
        Ok(piece)
    }
}

/// A client for each hop, tied to the addresses that were checked: a second look-up could answer differently, and so
/// could a proxy.
async fn get(hop: &Hop) -> Result<Response, Refusal> {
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
    client
        .get(hop.url.clone())
        .headers(headers)
        .send()
        .await
        .map_err(|error| failure("the origin does not answer", error))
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

fn refused(status: StatusCode) -> Refusal {
    let message = format!("the origin answers {status}");
    match status.as_u16() {
        404 | 410 => Refusal::not_found(message),
        401 | 403 => Refusal::denied(message),
        429 => Refusal::exhausted(message),
        408 | 500.. => Refusal::unavailable(message),
        _ => unusable(message),
    }
}

fn failure(what: &str, error: reqwest::Error) -> Refusal {
    let error = error.without_url();
    let cause = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last();
    let message = format!("{what}: {}", cause.unwrap_or(&error));
    if error.is_timeout() { Refusal::deadline(message) } else { Refusal::unavailable(message) }
}
