//! The status page.

use serde_json::json;

use super::browser::Browser;
use crate::support::{Cluster, cell, http, noise, tenant, until};

fn url(cluster: &Cluster) -> String {
    format!("http://127.0.0.1:{}/", cluster.process("topology").ops_port)
}

#[tokio::test]
async fn chromium_shows_the_cluster_and_its_faults_on_any_screen() {
    let elders = |cell: u32| tenant("spoke-elders", &format!("cell = {cell}\ncache_gib = 0.25"));
    let mut config = [cell(1, "region = \"us-east\""), cell(2, ""), tenant("default", "cell = 2"), elders(1)];
    let mut cluster = Cluster::start(&config).await;
    let (browser, page) = (Browser::start(cluster.scratch()).await, url(&cluster));
    let client = cluster.client("spoke-elders").await;
    client.build("known", &noise(1, 2 << 20)).await.unwrap();
    for action in ["known", "known", "known", "unknown"] {
        assert_eq!(client.get_result(action).await.is_ok(), action == "known");
    }
    client.with_key(None).get_result("known").await.unwrap_err();
    let hostile =
        ["<script>document.title='x'</script>", "\"><img src=x onerror=alert(1)>", "\u{202e}&amp;", &"W".repeat(200)];
    for account in hostile {
        let key = cluster.key_with("default", account, &[]).await;
        cluster.client_with("", Some(&key)).get_result("unknown").await.unwrap_err();
    }
    cluster
        .until("the calls are reported", |status| {
            let elders = &status.tenants[1];
            (status.default_callers.len(), elders.hits, elders.misses, elders.refusals) == (hostile.len(), 3, 1, 1)
        })
        .await;

    until("all is well", async || {
        browser.open(&page).await;
        browser.text("#summary").await.starts_with("All is well.")
    })
    .await;
    let busiest = browser.text("#tenants tbody tr").await;
    assert!(busiest.starts_with("spoke-elders 1 6 75% "), "{busiest}");
    assert!(busiest.ends_with("s 2.0 MiB 2.0 MiB of 256.0 MiB 0 1"), "{busiest}");
    assert!(browser.text("#cells tbody tr").await.contains(" up us-east 1 2.0 MiB of "));
    assert!(browser.text("#routers tbody").await.contains('×'));
    let hour = browser.text("#hour").await;
    for tile in ["Calls 10 ", "Look-ups that hit 38%", "s median, ", " read, 2.0 MiB written", "1 h ago 30 min now"] {
        assert!(hour.contains(tile), "{hour}");
    }
    assert!(
        browser.evaluate("document.querySelector('#hour path.hits').getBBox().height").await.as_f64().unwrap() > 0.0
    );
    let callers = browser.text("#default").await;
    assert!(hostile.iter().all(|account| callers.contains(account)), "{callers}");

    // The move cannot end, since its source is gone.
    cluster.kill("cell-1");
    config[3] = elders(2);
    cluster.configure(&config).await;
    cluster.write_config(&["\"<b>bold</b>\" = 1\n".into(), config.concat()]);
    cluster.until("the faults are seen", |status| !status.config.valid && !status.cells[0].healthy).await;
    browser.assert_fits_any_screen(&page, "faults").await;
    let summary = browser.text("#summary").await;
    for fault in ["config.toml is invalid", "config.toml:1:", "<b>bold</b>", "Cell 1 is not healthy"] {
        assert!(summary.contains(fault), "{summary}");
    }
    assert!(browser.text("#tenants").await.contains("moving from 1 to 2"));
}

#[tokio::test]
async fn each_of_500_tenants_can_be_found_sorted_and_opened() {
    let tenants =
        (0..500).map(|number| tenant(&format!("spoke-team{number:03}"), &format!("cell = {}", 1 + number % 2)));
    let mut cluster = Cluster::start(&[vec![cell(1, ""), cell(2, "")], tenants.collect()].concat()).await;
    for (name, size) in [("spoke-team499", 1 << 20), ("spoke-team250", 2 << 20)] {
        cluster.client(name).await.build("compile", &noise(1, size)).await.unwrap();
        cluster.until_tenant(name, "its calls are reported", |tenant| tenant.calls == 2).await;
    }
    let (browser, page) = (Browser::start(cluster.scratch()).await, url(&cluster));
    let first = async || browser.text("#tenants td").await;
    browser.assert_fits_any_screen(&page, "many").await;
    assert!(browser.evaluate("document.querySelector('#cells').offsetTop").await.as_u64().unwrap() < 400);
    assert_eq!(first().await, "spoke-team250", "the busiest come first");

    browser.follow("th a[href*='sort=name']").await;
    let names = "[...document.querySelectorAll('#tenants td:first-child')].map(cell => cell.innerText)";
    for page in 0..10 {
        let expected: Vec<_> = (0..50).map(|row| format!("spoke-team{:03}", 50 * page + row)).collect();
        assert_eq!(browser.evaluate(names).await, json!(expected));
        browser.follow(if page < 9 { "a[rel=next]" } else { "th a[href*='sort=name']" }).await;
    }
    assert_eq!(first().await, "spoke-team499", "a second click turns the order round");

    browser.type_into("input[name=q]", "TEAM49").await;
    browser.follow("button").await;
    assert_eq!(browser.text("#tenants h2").await, "Tenants 10 of 500");
    browser.follow("th a[href*='sort=usage']").await;
    browser.follow("#tenants td a").await;
    assert!(browser.text("#tenant").await.starts_with("spoke-team499 Cell 2 Usage 1.0 MiB"));
    assert!(browser.text("#hour").await.contains("Calls 2 "));
    browser.follow("#cells td a").await;
    assert_eq!(browser.text("#tenants h2").await, "Tenants 250 of 500, on cell 2");

    browser.open(&format!("{page}?q=%22%3E%3Cimg+src%3Dx%3E&page=99999999999")).await;
    assert_eq!(browser.evaluate("document.querySelector('input').value").await, "\"><img src=x>");

    // A cell's death is a trouble for each of its tenants, and all of them stay on the page.
    cluster.kill("cell-1");
    cluster.until("the death is seen", |status| !status.cells[0].healthy).await;
    browser.open(&page).await;
    assert!(browser.evaluate("document.querySelectorAll('#summary li').length").await.as_u64().unwrap() > 250);
    assert!(browser.evaluate("document.querySelector('#cells').offsetTop").await.as_u64().unwrap() < 400);
    browser.assert_fits_any_screen(&format!("{page}?tenant=spoke-team250"), "tenant").await;
    let summary = browser.text("#summary").await;
    assert!(summary.contains("spoke-team250 has no healthy cell") && !summary.contains("team000"), "{summary}");
}

#[tokio::test]
async fn a_new_tenants_first_calls_are_counted_and_so_are_those_after_a_restart() {
    let mut cluster = Cluster::start(&[cell(1, "")]).await;
    cluster.configure(&[cell(1, ""), tenant("spoke-new", "")]).await;
    let client = cluster.client("spoke-new").await;
    for (calls, total) in [(200, 200), (201, 401)] {
        for _ in 0..calls {
            client.get_result("unknown").await.unwrap_err();
        }
        cluster.until_tenant("spoke-new", "the calls are reported", |tenant| tenant.calls == calls).await;
        let page = http().get(url(&cluster)).send().await.unwrap().text().await.unwrap();
        let (tile, row) = (format!("Calls <div><b>{total}</b>"), format!("<span class=\"trend\"><span>{total}</span>"));
        assert!(page.contains(&tile) && page.contains(&row), "{page}");
        cluster.stop("cell-1").await;
        cluster.up("cell-1").await;
    }
}

#[tokio::test]
async fn from_elsewhere_it_takes_an_admin_key_and_shows_only_that_keys_tenants() {
    let config = [cell(1, ""), cell(2, ""), tenant("spoke-own", "cell = 1"), tenant("spoke-other", "cell = 2")];
    let mut cluster = Cluster::start(&config).await;
    let own = cluster.key_with("spoke-own", "lead", &["--rights", "admin"]).await;
    let all = cluster.key_with("spoke-own,spoke-other", "oncall", &["--rights", "admin"]).await;
    let usual = cluster.key("spoke-own").await;
    cluster.write_config(&["spoke-other = 1\n".into(), config.concat()]);
    cluster.until("the fault is seen", |status| !status.config.valid).await;

    let url = url(&cluster);
    let get = async |header: &str, key: &str| {
        let answer = http().get(&url).header(header, "example.com").basic_auth("", Some(key)).send().await.unwrap();
        (answer.status().as_u16(), answer.text().await.unwrap())
    };
    let forged = format!("{}{}", &own[..21], "0".repeat(48));
    for (header, key) in [("host", ""), ("x-forwarded-for", ""), ("forwarded", ""), ("host", &usual), ("host", &forged)]
    {
        assert_eq!(get(header, key).await.0, 401, "{header}");
    }
    let (_, page) = get("host", &own).await;
    assert!(page.contains("spoke-own") && page.contains("config.toml is invalid") && page.contains("Cell 1"));
    assert!(!page.contains("spoke-other") && !page.contains("Cell 2"));
    let view = async |query: &str| {
        let request = http().get(format!("{url}?{query}")).header("host", "example.com").bearer_auth(&own);
        let answer = request.send().await.unwrap();
        (answer.status().as_u16(), answer.text().await.unwrap())
    };
    assert_eq!(view("tenant=spoke-own").await.0, 200);
    assert_eq!(view("tenant=spoke-other").await, view("tenant=spoke-none").await);
    for query in ["q=other", "cell=2"] {
        assert!(view(query).await.1.contains("No tenant matches."));
    }
    let (_, page) = get("host", &all).await;
    assert!(page.contains("Cell 2") && page.contains("config.toml:1:"));

    cluster.run(&["key", "revoke", &own]).await.ok();
    until("the key is refused", async || get("host", &own).await.0 == 401).await;
    assert_eq!(http().post(&url).send().await.unwrap().status(), 405);
}
