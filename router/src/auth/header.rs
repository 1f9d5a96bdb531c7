//! Finds the credential that a request carries.

use std::borrow::Cow;

use cellgate_model::key;
use cellgate_net::secret_in;
use cellgate_proto::Refusal;
use http::{HeaderValue, Uri, header::AUTHORIZATION, request::Parts};
use percent_encoding::percent_decode_str;

/// The request's one credential as an `authorization` header, if it has any. A header goes before the URL.
pub fn authorization(head: &Parts) -> Result<Option<Cow<'_, HeaderValue>>, Refusal> {
    let mut values = head.headers.get_all(AUTHORIZATION).iter();
    let Some(first) = values.next() else { return Ok(in_url(&head.uri).map(Cow::Owned)) };
    // Bazel repeats the header on some calls, and sends a URL's password as Basic beside a Bearer header.
    if values.any(|other| other != first && secret_in(other) != secret_in(first)) {
        return Err(Refusal::unauthenticated("the request carries two different credentials"));
    }
    Ok(Some(Cow::Borrowed(first)))
}

/// Given `grpc://user:KEY@host`, Bazel leaves the key in `:authority`. So no log may show a request's URL.
fn in_url(uri: &Uri) -> Option<HeaderValue> {
    let (user_info, _) = uri.authority()?.as_str().rsplit_once('@')?;
    let user_info = percent_decode_str(user_info).decode_utf8().ok()?;
    let secret = match user_info.rsplit_once(':') {
        Some((_, password)) if !password.is_empty() => password,
        Some((user, _)) => key::id_of(user).and(Some(user))?,
        None => key::id_of(&user_info).and(Some(&*user_info))?,
    };
    HeaderValue::try_from(format!("Bearer {secret}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(url: &str, headers: &[&str]) -> Result<Option<String>, Refusal> {
        let request =
            headers.iter().fold(http::Request::get(url), |request, value| request.header(AUTHORIZATION, *value));
        let (head, ()) = request.body(()).unwrap().into_parts();
        Ok(authorization(&head)?.and_then(|header| secret_in(&header)))
    }

    #[test]
    fn one_secret_may_come_in_any_number_of_forms() {
        let (_, key) = key::compose(&[7; 32]);
        let basic_of_k = "Basic dTpr";
        for (url, headers, expected) in [
            ("http://host/", &[][..], None),
            ("http://host/", &["Bearer k", basic_of_k, "bearer k"], Some("k")),
            ("http://ci:k@host:1/", &[], Some("k")),
            ("http://ci:a%5Fb@[::1]:1/", &[], Some("a_b")),
            ("http://ci:other@host/", &["Bearer k"], Some("k")),
            ("http://ci@host/", &[], None),
            (&format!("http://{key}@host/"), &[], Some(&key)),
            (&format!("http://{key}:@host/"), &[], Some(&key)),
        ] {
            assert_eq!(secret(url, headers).unwrap().as_deref(), expected, "{url} {headers:?}");
        }
        assert!(secret("http://host/", &["Bearer other", basic_of_k]).is_err());
    }
}
