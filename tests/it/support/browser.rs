use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{Client, Running, eventually, free_port};

pub const TAB: &str = "\u{E004}";
pub const ENTER: &str = "\u{E007}";

/// Headless Chromium, driven over WebDriver.
pub struct Browser {
    driver: Client,
    session: String,
    port: u16,
    _process: Running,
}

impl Browser {
    pub async fn start() -> Self {
        let port = free_port();
        let process = Command::new("chromedriver")
            .arg(format!("--port={port}"))
            .stdout(Stdio::null())
            .spawn();
        let (_process, driver) =
            (Running(process.unwrap()), Client::new(&format!("http://127.0.0.1:{port}")));
        eventually("it listens", async || {
            driver.try_send("GET", "/status", None, "").await.is_ok()
        })
        .await;
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--hide-scrollbars",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}});
        let created =
            driver.send("POST", "/session", None, wanted.to_string()).await.is(200).json();
        let session = format!("/session/{}", created["value"]["sessionId"].as_str().unwrap());
        let browser = Self { driver, session, port, _process };
        browser.resize(1200, 760).await;
        browser
    }

    pub async fn go(&self, url: &str) {
        self.command("url", json!({ "url": url })).await.unwrap();
    }

    pub async fn resize(&self, width: u32, height: u32) {
        let params =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.command(
            "goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": params}),
        )
        .await
        .unwrap();
    }

    pub async fn click(&self, selector: &str) {
        self.act(selector, "click", json!({})).await;
    }

    pub async fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({})).await;
        self.act(selector, "value", json!({ "text": text })).await;
    }

    pub async fn choose_file(&self, selector: &str, file: &std::path::Path) {
        self.act(selector, "value", json!({ "text": file })).await;
    }

    /// Types wherever the focus is.
    pub async fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes)});
        self.command("actions", json!({ "actions": [keyboard] })).await.unwrap();
    }

    /// Waits for the page that `action` leads to, which would otherwise replace a later one.
    pub async fn follow(&self, action: impl Future<Output = ()>) {
        self.evaluate("window.isLeaving = true").await;
        action.await;
        let has_arrived = "!window.isLeaving && document.readyState == 'complete'";
        eventually("the next page is there", async || self.evaluate(has_arrived).await == true)
            .await;
    }

    pub async fn confirm(&self) {
        self.command("alert/accept", json!({})).await.unwrap();
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.command("execute/sync", script).await.unwrap_or_default()
    }

    pub async fn shows(&self, words: &str) {
        let holds = format!(
            "document.readyState == 'complete' && document.body.innerText.includes({words:?})"
        );
        eventually(&format!("the page shows {words}"), async || {
            self.evaluate(&holds).await == true
        })
        .await;
    }

    /// Checks that the page fits its window. With `GMS_SCREENSHOTS`, saves it in that folder.
    pub async fn look(&self, name: &str) {
        let overflow =
            "document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(self.evaluate(overflow).await, 0, "{name} is too wide");
        if let Ok(folder) = std::env::var("GMS_SCREENSHOTS") {
            let shot = self.driver.get(&format!("{}/screenshot", self.session)).await.json();
            let png = base64::Engine::decode(
                &base64::prelude::BASE64_STANDARD,
                shot["value"].as_str().unwrap(),
            );
            std::fs::write(format!("{folder}/{name}.png"), png.unwrap()).unwrap();
        }
    }

    /// Looks at all of the page, in a wide window and in a narrow one.
    pub async fn look_wide_and_narrow(&self, name: &str) {
        for (width, suffix) in [(1200, ""), (360, "-narrow")] {
            self.resize(width, 500).await;
            let height = self.evaluate("document.documentElement.scrollHeight").await;
            self.resize(width, height.as_u64().unwrap() as u32).await;
            self.look(&format!("{name}{suffix}")).await;
        }
        self.resize(1200, 760).await;
    }

    /// A live update may replace the element between finding it and using it.
    async fn act(&self, selector: &str, action: &str, body: Value) {
        let attempt = async || {
            let found = self
                .command("element", json!({"using": "css selector", "value": selector}))
                .await?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.command(&format!("element/{id}/{action}"), body.clone()).await
        };
        eventually(&format!("{selector} takes a {action}"), async || attempt().await.is_some())
            .await;
    }

    async fn command(&self, path: &str, body: Value) -> Option<Value> {
        let reply = self
            .driver
            .send("POST", &format!("{}/{path}", self.session), None, body.to_string())
            .await;
        (reply.status == 200).then(|| reply.json()["value"].take())
    }
}

/// Stopping the driver would leave the browser running.
impl Drop for Browser {
    fn drop(&mut self) {
        let url = format!("http://127.0.0.1:{}{}", self.port, self.session);
        _ = Command::new("curl").args(["-s", "--noproxy", "*", "-X", "DELETE", &url]).output();
    }
}
