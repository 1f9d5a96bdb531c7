//! The status page. Screenshots are left in target/tmp.

use std::{fs, path::Path, process::Command};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::string;
use crate::support::{Cluster, Process, cell, free_port, http, noise, tenant, tools, until};

/// Chromium, over WebDriver.
struct Browser {
    url: String,
    _driver: Process,
}

impl Browser {
    async fn start(scratch: &Path) -> Self {
        let (port, mut command) = (free_port(), Command::new(tools::program("chromedriver")));
        command.arg(format!("--port={port}")).env("TMPDIR", scratch);
        let mut driver = Process::spawn(command, &scratch.join("chromedriver.log"), 0);
        driver.until_listening(port).await;
        let mut browser = Self { url: format!("http://127.0.0.1:{port}/session"), _driver: driver };
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({"binary": tools::program("chromium"), "args": flags});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}})).await;
        browser.url += &format!("/{}", string(&session["sessionId"]));
        browser
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let answer = http().post(format!("{}{path}", self.url)).body(body.to_string()).send().await.unwrap();
        let (status, text) = (answer.status(), answer.text().await.unwrap());
        assert_eq!(status, 200, "{text}");
        serde_json::from_str::<Value>(&text).unwrap()["value"].take()
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": parameters})).await
    }

    async fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// With single blanks between its words.
    async fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector('{selector}').innerText")).await;
        string(&text).split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Ending the driver alone would leave Chromium running.
        let _ = Command::new("curl").args(["--noproxy", "*", "--max-time", "30", "-X", "DELETE", &self.url]).output();
    }
}

fn url(cluster: &Cluster) -> String {
    format!("http://127.0.0.1:{}/", cluster.process("topology").ops_port)
}

#[tokio::test]
async fn chromium_shows_the_cluster_and_its_faults_on_any_screen() {
    let elders = |cell: u32| tenant("spoke-elders", &format!("cell = {cell}\ncache_gib = 0.25"));
    let mut config = [cell(1, "region = \"us-east\""), cell(2, ""), tenant("default", "cell = 2"), elders(1)];
    let mut cluster = Cluster::start(&config).await;
    let (browser, page) = (Browser::start(cluster.scratch()).await, json!({"url": url(&cluster)}));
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
        browser.post("/url", page.clone()).await;
        browser.text("#summary").await.starts_with("All is well.")
    })
    .await;
    assert_eq!(browser.text("#tenants tbody tr + tr").await, "spoke-elders 1 75% 2.0 MiB of 256.0 MiB 0 1");
    assert!(browser.text("#cells tbody tr").await.contains(" up us-east 1 2.0 MiB of "));
    assert!(browser.text("#routers tbody").await.contains("1.0×"));
    assert!(browser.text("#hour").await.contains("Look-ups that hit 38%"));
    assert!(browser.evaluate("document.querySelector('#hour .hits').getBBox().height").await.as_f64().unwrap() > 0.0);
    let callers = browser.text("#default").await;
    assert!(hostile.iter().all(|account| callers.contains(account)), "{callers}");

    // The move cannot end, since its source is gone.
    cluster.kill("cell-1");
    config[3] = elders(2);
    cluster.configure(&config).await;
    cluster.write_config(&["\"<b>bold</b>\" = 1\n".into(), config.concat()]);
    cluster.until("the faults are seen", |status| !status.config.valid && !status.cells[0].healthy).await;
    for (name, width, scheme) in [("desktop", 1200, "light"), ("phone", 360, "dark")] {
        let screen = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": name == "phone"});
        browser.devtools("Emulation.setDeviceMetricsOverride", screen).await;
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        browser.devtools("Emulation.setEmulatedMedia", features).await;
        browser.post("/url", page.clone()).await;
        let picture = browser.devtools("Page.captureScreenshot", json!({"captureBeyondViewport": true})).await;
        let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("status-{name}.png"));
        fs::write(file, STANDARD.decode(string(&picture["data"])).unwrap()).unwrap();

        assert!(browser.evaluate("document.documentElement.scrollWidth").await.as_u64().unwrap() <= width);
        let red = browser.evaluate("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))").await;
        assert_eq!(red.as_u64().unwrap() < 64, scheme == "dark");
        assert_eq!(browser.evaluate("document.querySelectorAll('script, img, pre b').length").await, 0);
        assert_eq!(browser.evaluate("performance.getEntriesByType('resource').length").await, 0);
    }
    let summary = browser.text("#summary").await;
    for fault in ["config.toml is invalid", "config.toml:1:", "<b>bold</b>", "Cell 1 is not healthy"] {
        assert!(summary.contains(fault), "{summary}");
    }
    assert!(browser.text("#tenants").await.contains("moving from 1 to 2"));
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
    let (_, page) = get("host", &all).await;
    assert!(page.contains("Cell 2") && page.contains("config.toml:1:"));

    cluster.run(&["key", "revoke", &own]).await.ok();
    until("the key is refused", async || get("host", &own).await.0 == 401).await;
    assert_eq!(http().post(&url).send().await.unwrap().status(), 405);
}
