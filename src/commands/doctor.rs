//! `cellgate doctor`: the steps of a build's first calls, each with the fix for its failure.

use std::time::{Duration, Instant};

use anyhow::bail;
use cellgate_client::{Client, Connection, Error};
use cellgate_model::{Address, Credentials, Timestamp, status::troubles::CERTIFICATE_NOTICE};
use cellgate_net::{Dialer, random, tls::Fault};
use cellgate_proto::DigestFunction::Sha256;
use tonic::Code;

use super::credential_helper::trade;
use crate::{
    client::{Credential, Endpoint},
    output,
};

/// For all checks together.
const TIMEOUT: Duration = Duration::from_secs(40);

#[derive(clap::Args)]
pub struct Args {
    /// The router, as in --remote_cache
    endpoint: Endpoint,
    /// As in --remote_instance_name [default: the one that the key covers]
    #[arg(long, value_name = "T")]
    tenant: Option<String>,
    #[command(flatten)]
    credential: Credential,
}

struct Finding {
    step: &'static str,
    fault: String,
    fix: String,
}

fn finding(step: &'static str, fault: impl ToString, fix: impl ToString) -> Finding {
    Finding { step, fault: fault.to_string(), fix: fix.to_string() }
}

fn passed(step: &str, what: impl std::fmt::Display) {
    let _ = output::line(format!("ok    {step:<11} {}", output::plain(&what.to_string())));
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (connection, key) = (args.credential.connect(&args.endpoint)?, args.credential.key()?);
    let checks = async {
        reach(&args).await?;
        let client = identify(&args, key.as_deref(), connection).await?;
        round_trip(&client).await
    };
    let silence = || {
        finding("answer", format!("none within {TIMEOUT:?}"), "look at `cellgate status`, and at any proxy in between")
    };
    let Err(Finding { step, fault, fix }) =
        tokio::time::timeout(TIMEOUT, checks).await.unwrap_or_else(|_| Err(silence()))
    else {
        return Ok(());
    };
    output::line(format!("FAIL  {step:<11} {}\n      fix: {fix}", output::plain(&fault)))?;
    bail!("builds would not work with this set-up")
}

async fn reach(args: &Args) -> Result<(), Finding> {
    let address = &args.endpoint.0;
    let plain = Dialer::to_outsider(&Address { plaintext: true, ..address.clone() }, &Credentials::default())
        .map_err(|error| finding("reach", error, "check the address"))?;
    let unreachable = |error| {
        finding(
            "reach",
            format!("{address}: {error}"),
            "check the host, the port (8980 by default), and that the router is running",
        )
    };
    plain.connect().await.map_err(unreachable)?;
    passed("reach", address);
    if address.plaintext {
        return Ok(());
    }
    let dialer = args
        .credential
        .dialer(&args.endpoint)
        .map_err(|error| finding("TLS", format!("{error:#}"), "check --tls-ca"))?;
    let (_, certificate) = dialer.connect().await.map_err(|error| match Fault::behind(&error) {
        Some(fault) => from_fault(&fault),
        None => {
            finding("TLS", "the handshake broke off", "the router may not use TLS: try grpc:// instead of grpcs://")
        }
    })?;
    match certificate.map(|own| own.expires_at) {
        Some(end) if end.since(Timestamp::now()) < CERTIFICATE_NOTICE => {
            passed("TLS", format!("the certificate holds only until {end}: an operator should renew it"));
        }
        end => passed(
            "TLS",
            format!("the certificate holds until {}", end.map_or("an unknown date".into(), Timestamp::date)),
        ),
    }
    Ok(())
}

fn from_fault(fault: &Fault) -> Finding {
    let fix = match fault {
        Fault::UnknownIssuer => {
            "pass the router's CA, or its certificate if that is self-signed: --tls-ca here, and --tls_certificate to Bazel"
        }
        _ => fault.cure(),
    };
    finding("TLS", fault.cause(), fix)
}

fn not_read_back() -> Finding {
    finding(
        "round trip",
        "what was written did not read back",
        "an operator should check the tenant's budget in `cellgate status`",
    )
}

fn from_error(error: &Error, is_plaintext: bool) -> Finding {
    let Error::Status(status) = error else { return not_read_back() };
    if let Some(fault) = Fault::behind(status) {
        return from_fault(&fault);
    }
    let fault = status.message();
    match status.code() {
        _ if std::error::Error::source(status).is_some() => {
            let fix = if is_plaintext {
                "the router may use TLS: try grpcs:// instead of grpc://"
            } else {
                "any proxy in between must speak HTTP/2, and the router must trust the CA of any client certificate"
            };
            finding("protocol", "the connection broke, or the answer is not gRPC", fix)
        }
        Code::Unauthenticated => {
            finding("credential", fault, "pass a key from `cellgate key create`, with --key or CELLGATE_KEY")
        }
        Code::InvalidArgument => finding("tenant", fault, "correct --tenant here, and --remote_instance_name in Bazel"),
        Code::PermissionDenied if fault.contains("is disabled") => {
            finding("tenant", fault, "an operator should look at its state and its dates in config.toml")
        }
        Code::PermissionDenied => {
            finding("tenant", fault, "check the spelling, and the key's tenants and rights in `cellgate key list`")
        }
        Code::Unavailable => finding("cell", fault, "an operator should look at `cellgate status`"),
        Code::ResourceExhausted => finding("limits", fault, "an operator should raise that limit, or make room"),
        _ => finding("protocol", fault, "check that this address is a cellgate router"),
    }
}

/// Returns a client of the tenant to go on with.
async fn identify(args: &Args, key: Option<&str>, connection: Connection) -> Result<Client, Finding> {
    // The router says who a key is. A session token, or no credential, is judged by the calls alone.
    let (code, who) = trade(&args.credential, &args.endpoint, key, args.tenant.as_deref()).await.unwrap_or_default();
    if code == 400 && args.tenant.is_none() {
        return Err(finding("tenant", "the key covers several tenants", "name one with --tenant"));
    }
    let tenant = args.tenant.as_deref().or(who["tenant"].as_str()).unwrap_or("").to_owned();
    let refused = |error| from_error(&error, args.endpoint.0.plaintext);
    let client = Client::new(connection, &tenant, TIMEOUT);
    let answer = client.capabilities().await.map_err(refused)?;
    passed("credential", who["account"].as_str().map_or("accepted".into(), |account| format!("the account {account}")));
    client.find_missing(Sha256, &[]).await.map_err(refused)?;
    passed("tenant", if tenant.is_empty() { "default" } else { &tenant });

    let may_update = answer
        .cache_capabilities
        .and_then(|cache| cache.action_cache_update_capabilities)
        .is_some_and(|update| update.update_enabled);
    let named: Vec<_> = who["rights"].as_array().into_iter().flatten().filter_map(|right| right.as_str()).collect();
    let rights = if !named.is_empty() {
        named.join(", ")
    } else if may_update {
        "read, write".into()
    } else {
        "read".into()
    };
    passed("rights", if may_update { rights } else { rights + "; give Bazel --noremote_upload_local_results" });
    Ok(client)
}

async fn round_trip(client: &Client) -> Result<(), Finding> {
    let began = Instant::now();
    let data = format!("cellgate doctor {}", random::id());
    let digest = Sha256.digest(data.as_bytes());
    match client.write_batch(Sha256, vec![(digest, data.into())]).await {
        Ok(()) => {}
        Err(error) if error.code() == Code::PermissionDenied => {
            passed("round trip", "the cell answers; nothing was written, since this caller may not");
            return Ok(());
        }
        Err(error) => return Err(from_error(&error, false)),
    }
    match client.read_batch(Sha256, &[digest]).await {
        Ok(_) => {}
        Err(error) if error.code() == Code::NotFound => return Err(not_read_back()),
        Err(error) => return Err(from_error(&error, false)),
    }
    passed("round trip", format!("wrote and read {} bytes in {} ms", digest.size, began.elapsed().as_millis()));
    Ok(())
}
