//! Chromium, over WebDriver. Screenshots are left in target/tmp.

use std::{fs, path::Path, process::Command};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::string;
use crate::support::{Process, free_port, http, tools, until};

/// One window.
pub struct Browser {
    url: String,
    _driver: Process,
}

impl Browser {
    pub async fn start(scratch: &Path) -> Self {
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

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// With single blanks between its words.
    pub async fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector('{selector}').innerText")).await;
        string(&text).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub async fn open(&self, url: &str) {
        self.post("/url", json!({"url": url})).await;
    }

    async fn element(&self, selector: &str) -> String {
        let found = self.post("/element", json!({"using": "css selector", "value": selector})).await;
        format!("/element/{}", string(found.as_object().unwrap().values().next().unwrap()))
    }

    pub async fn type_into(&self, selector: &str, text: &str) {
        self.post(&format!("{}/value", self.element(selector).await), json!({"text": text})).await;
    }

    /// Clicks on a link or a button, and waits for the next page.
    pub async fn follow(&self, selector: &str) {
        self.evaluate("window.isOld = true").await;
        self.post(&format!("{}/click", self.element(selector).await), json!({})).await;
        let has_loaded = "!window.isOld && document.readyState == 'complete'";
        until("the next page is there", async || self.evaluate(has_loaded).await == true).await;
    }

    /// Shows `url` on a wide light screen and on a narrow dark one. It must fit both, and fetch and run nothing.
    pub async fn assert_fits_any_screen(&self, url: &str, name: &str) {
        for (screen, width, scheme) in [("phone", 360, "dark"), ("desktop", 1200, "light")] {
            let metrics = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": screen == "phone"});
            self.devtools("Emulation.setDeviceMetricsOverride", metrics).await;
            let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
            self.devtools("Emulation.setEmulatedMedia", features).await;
            self.open(url).await;
            let height = self.evaluate("Math.min(document.documentElement.scrollHeight, 3000)").await;
            let clip = json!({"x": 0, "y": 0, "width": width, "height": height, "scale": 1});
            let picture =
                self.devtools("Page.captureScreenshot", json!({"captureBeyondViewport": true, "clip": clip})).await;
            let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{screen}.png"));
            fs::write(file, STANDARD.decode(string(&picture["data"])).unwrap()).unwrap();

            assert!(self.evaluate("document.documentElement.scrollWidth").await.as_u64().unwrap() <= width);
            let red = self.evaluate("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))").await;
            assert_eq!(red.as_u64().unwrap() < 64, scheme == "dark");
            assert_eq!(self.evaluate("document.querySelectorAll('script, img, pre b').length").await, 0);
            assert_eq!(self.evaluate("performance.getEntriesByType('resource').length").await, 0);
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Ending the driver alone would leave Chromium running.
        let _ = Command::new("curl").args(["--noproxy", "*", "--max-time", "30", "-X", "DELETE", &self.url]).output();
    }
}
