//! Resource names and HTTP paths: the router and the cell must find the same instance in each.
#![no_main]

use cellgate_model::{AccountName, http_route::HttpRoute};
use cellgate_proto::{resource::{ResourceName, split_instance}};
use http::Method;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for parse in
        [|text: &str| ResourceName::of_read(text).map(parts), |text: &str| ResourceName::of_write(text).map(parts)]
    {
        if let Ok((instance, printed)) = parse(text) {
            assert_eq!(split_instance(text).unwrap().0, instance);
            // An instance that begins with a slash is nobody's, and loses one each time it is read.
            if !instance.starts_with('/') {
                assert_eq!(parse(&printed).unwrap(), (instance, printed));
            }
        }
    }
    for method in [Method::GET, Method::HEAD, Method::PUT, Method::POST] {
        if let Ok(route) = HttpRoute::parse(&method, text, |name| name == "a/b") {
            assert!(route.target.hashes().map_or(true, |hashes| !hashes.is_empty()));
            assert!(route.instance.is_none_or(|instance| text.contains(instance)));
        }
    }
    assert!(AccountName::lossy(text).as_str().parse::<AccountName>().is_ok());
});

fn parts(name: ResourceName) -> (String, String) {
    (name.instance.into(), name.to_string())
}
