//! `cellgate get`: Bazel's credential helper. It trades a key, or a CI job's own token, for a session token.

use std::{io::Read, time::Duration};

use anyhow::{Context, bail};
use cellgate_model::{
    Timestamp,
    http_route::{AUTH_PATH, TENANT_HEADER},
};
use serde_json::{Value, json};

use crate::{
    client::{Credential, Endpoint},
    output,
};

/// The arguments of `cellgate get`.
#[derive(clap::Args)]
pub struct Args {
    /// Present when called as `cellgate credential-helper get`
    #[arg(value_parser = ["get"], hide = true)]
    _verb: Option<String>,
    /// The router. Bazel passes no flags, so set the variables
    #[arg(long, value_name = "URL")]
    endpoint: Endpoint,
    /// Needed if the credential covers several tenants
    #[arg(long, value_name = "T")]
    tenant: Option<String>,
    #[command(flatten)]
    credential: Credential,
    /// In GitHub Actions, use the job's own token with this audience instead of a key
    #[arg(long, value_name = "AUDIENCE")]
    oidc_audience: Option<String>,
}

/// Trades a secret for a session token, and returns the router's answer.
pub async fn trade(
    credential: &Credential,
    endpoint: &Endpoint,
    secret: Option<&str>,
    tenant: Option<&str>,
) -> anyhow::Result<(u16, Value)> {
    let mut request = credential.http(endpoint)?.post(endpoint.url(AUTH_PATH));
    if let Some(secret) = secret {
        request = request.bearer_auth(secret);
    }
    if let Some(tenant) = tenant {
        request = request.header(TENANT_HEADER, tenant);
    }
    let response = request
        .send()
        .await
        .map_err(|error| anyhow::anyhow!("cannot reach {endpoint}: {}", endpoint.explain(&error)))?;
    Ok((response.status().as_u16(), serde_json::from_slice(&response.bytes().await?).unwrap_or_default()))
}

/// The token of the job in GitHub Actions that this runs in.
pub async fn github_token(audience: &str) -> anyhow::Result<String> {
    let variable = |name| {
        std::env::var(name).with_context(|| format!("{name} is not set: give the job `permissions: id-token: write`"))
    };
    let mut url: url::Url = variable("ACTIONS_ID_TOKEN_REQUEST_URL")?.parse()?;
    url.query_pairs_mut().append_pair("audience", audience);
    let client = reqwest::Client::builder().timeout(Duration::from_secs(5)).build()?;
    let response =
        client.get(url).bearer_auth(variable("ACTIONS_ID_TOKEN_REQUEST_TOKEN")?).send().await?.error_for_status()?;
    let answer: Value = serde_json::from_slice(&response.bytes().await?)?;
    Ok(answer["value"].as_str().context("GitHub's answer holds no token")?.into())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let request: Value = serde_json::from_reader(std::io::stdin().take(1 << 20))
        .context("stdin must hold {\"uri\": …}, as Bazel writes it")?;
    let uri: url::Url =
        request["uri"].as_str().context("the request has no uri")?.parse().context("the request's uri is malformed")?;
    // Bazel asks a helper without a host pattern about every download too.
    if !uri.host_str().is_some_and(|host| host.trim_matches(['[', ']']).eq_ignore_ascii_case(&args.endpoint.0.host)) {
        return output::line(json!({ "headers": {} }));
    }
    let secret = match &args.oidc_audience {
        Some(audience) => Some(github_token(audience).await.context("cannot get the job's token")?),
        None => args.credential.key()?,
    };
    let (status, answer) = trade(&args.credential, &args.endpoint, secret.as_deref(), args.tenant.as_deref()).await?;
    let Some((token, expires_at)) =
        answer["token"].as_str().zip(answer["expires_at"].as_str().and_then(Timestamp::parse))
    else {
        let hint = match status {
            400 if args.tenant.is_none() => " (set CELLGATE_TENANT)",
            _ if secret.is_none() => " (set CELLGATE_KEY or CELLGATE_KEY_FILE)",
            _ => "",
        };
        bail!(
            "{} answers {status}: {}{hint}",
            args.endpoint,
            output::plain(answer["error"].as_str().unwrap_or("is it a cellgate router?"))
        );
    };
    // Bazel uses a token to its last moment, so it is told of an earlier one.
    let early = expires_at - (expires_at.since(Timestamp::now()) / 5).min(Duration::from_mins(2));
    output::line(json!({ "headers": { "authorization": [format!("Bearer {token}")] }, "expires": early.to_string() }))
}
