//! The flags and the connections of commands that act as a client of a router.

use std::{fmt, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use cellgate_client::Connection;
use cellgate_model::{Address, Credentials};
use cellgate_net::{Dialer, files};

const ROUTER_PORT: u16 = 8980;

/// A router's address. As in Bazel, it uses TLS unless it says otherwise, except on loopback.
#[derive(Clone)]
pub struct Endpoint(pub Address);

impl std::str::FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (text, port) = match text.split_once("://") {
            Some(("https", rest)) => (format!("grpcs://{rest}"), 443),
            Some(("http", rest)) => (format!("grpc://{rest}"), 80),
            _ => (text.to_owned(), ROUTER_PORT),
        };
        let mut address = cellgate_config::parse_address(&text, port)?;
        address.plaintext |= cellgate_model::is_loopback(&address.host) && !text.contains("://");
        Ok(Self(address))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", if self.0.plaintext { "grpc" } else { "grpcs" }, self.0)
    }
}

impl Endpoint {
    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", if self.0.plaintext { "http" } else { "https" }, self.0)
    }
}

// How a command proves who it is, and whom it trusts. clap would show a doc comment as the command's help.
#[derive(clap::Args, Clone)]
pub struct Credential {
    /// A key or a token. Prefer the variable: other users can see flags
    #[arg(long)]
    key: Option<String>,
    /// A file that holds the key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The CA that signed the router's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// A client certificate and its key, in one PEM file
    #[arg(long, value_name = "FILE")]
    tls_identity: Option<PathBuf>,
}

fn text_of(path: Option<&PathBuf>) -> anyhow::Result<Option<String>> {
    path.map(|path| Ok(String::from_utf8_lossy(&files::read(path)?).trim_start_matches('\u{feff}').trim().to_owned()))
        .transpose()
}

impl Credential {
    pub fn key(&self) -> anyhow::Result<Option<String>> {
        let key = text_of(self.key_file.as_ref().filter(|_| !crate::values::is_typed("--key")))?
            .or_else(|| self.key.as_ref().map(|key| key.trim().into()))
            .filter(|key| !key.is_empty());
        ensure!(
            key.iter().flat_map(|key| key.bytes()).all(|b| b.is_ascii_graphic()),
            "the key must be one word, as `cellgate key create` prints it"
        );
        Ok(key)
    }

    fn tls(&self) -> anyhow::Result<Credentials> {
        let ca_pem = text_of(self.tls_ca.as_ref())?;
        let identity_pem = text_of(self.tls_identity.as_ref())?;
        Ok(Credentials { ca_pem, identity_pem, ..Credentials::default() })
    }

    pub fn dialer(&self, endpoint: &Endpoint) -> anyhow::Result<Dialer> {
        Dialer::to_outsider(&endpoint.0, &self.tls()?)
    }

    /// For gRPC. It connects on first use.
    pub fn connect(&self, endpoint: &Endpoint) -> anyhow::Result<Connection> {
        let credential = self.key()?.map(|key| cellgate_client::Credential::bearer(&key)).transpose()?;
        Ok(Connection::new(self.dialer(endpoint)?.channel(), credential))
    }

    pub fn http(&self, endpoint: &Endpoint) -> anyhow::Result<reqwest::Client> {
        // No proxy, as with gRPC; and no redirect, which could take the key elsewhere.
        let builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(8));
        let builder = match endpoint.0.plaintext {
            true => builder.tls_certs_only([]),
            false => {
                builder.tls_backend_preconfigured((*cellgate_net::tls::outside_client_config(&self.tls()?)?).clone())
            }
        };
        builder.build().context("cannot set up an HTTP client")
    }
}
