//! Headless Chromium, through WebDriver. It can resolve no name, so the page must do with loopback.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::emulators::http;
use crate::{Process, Site, free_port, repository, until, until_listening};

pub struct Browser {
    session: String,
    driver: Process,
}

pub const ENTER: &str = "\u{e007}";

impl Browser {
    pub async fn open(site: &Site, url: &str) -> Self {
        let (port, mut command) = (free_port(), site.command("chromedriver"));
        let driver = Process::start(
            command.arg(format!("--port={port}")).env("PATH", std::env::var_os("PATH").unwrap()).process_group(0),
        );
        until_listening(port).await;
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--no-proxy-server",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let options = json!({"args": args, "prefs": {"download.default_directory": site.path("downloads")}});
        let mut browser = Self { session: format!("http://127.0.0.1:{port}/session"), driver };
        let made = browser.ask("", json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}}}})).await;
        browser.session += &format!("/{}", made["sessionId"].as_str().unwrap());
        browser.resize(1200).await;
        browser.ask("/url", json!({"url": url})).await;
        browser
    }

    pub async fn ask(&self, path: &str, body: Value) -> Value {
        let reply: Value =
            http().post(format!("{}{path}", self.session)).json(&body).send().await.unwrap().json().await.unwrap();
        assert!(reply["value"]["error"].is_null(), "{path} {body}: {reply}");
        reply["value"].clone()
    }

    pub async fn run(&self, script: &str, args: Value) -> Value {
        self.ask("/execute/sync", json!({"script": script, "args": args})).await
    }

    async fn devtools(&self, command: &str, params: Value) -> Value {
        self.ask("/goog/cdp/execute", json!({"cmd": command, "params": params})).await
    }

    pub async fn resize(&self, width: u32) {
        self.devtools(
            "Emulation.setDeviceMetricsOverride",
            json!({"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": false}),
        )
        .await;
    }

    pub async fn text(&self) -> String {
        self.run("return document.body.innerText", json!([])).await.as_str().unwrap().to_owned()
    }

    pub async fn shows(&self, text: &str) {
        until(text, async || self.text().await.contains(text)).await;
    }

    /// Types into what the selector finds, as a keyboard does.
    pub async fn press(&self, selector: &str, keys: &str) {
        let find = "return [...document.querySelectorAll(arguments[0])].find((element) => element.checkVisibility())";
        until(selector, async || self.run(find, json!([selector])).await.is_object()).await;
        let found = self.run(find, json!([selector])).await;
        self.ask(
            &format!("/element/{}/value", found.as_object().unwrap().values().next().unwrap().as_str().unwrap()),
            json!({"text": keys}),
        )
        .await;
    }

    /// Drags a file from the disk onto the page.
    pub async fn drop_file(&self, path: &std::path::Path) {
        for step in ["dragEnter", "dragOver", "drop"] {
            self.devtools("Input.dispatchDragEvent", json!({"type": step, "x": 200, "y": 200, "data": {"items": [], "files": [path], "dragOperationsMask": 1}})).await;
        }
    }

    /// Saves the whole page, wide and narrow, in `target/screenshots/`. Neither may scroll sideways.
    pub async fn picture(&self, name: &str) {
        let folder = repository().join("target/screenshots");
        std::fs::create_dir_all(&folder).unwrap();
        for width in [360, 1200] {
            self.resize(width).await;
            let size = self
                .run("const page = document.documentElement; return [page.scrollWidth, page.offsetHeight]", json!([]))
                .await;
            let clip = json!({"x": 0, "y": 0, "width": width, "height": size[1], "scale": 1});
            let picture =
                self.devtools("Page.captureScreenshot", json!({"captureBeyondViewport": true, "clip": clip})).await;
            std::fs::write(
                folder.join(format!("{name}-{width}.png")),
                BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap(),
            )
            .unwrap();
            assert!(size[0].as_u64().unwrap() <= width.into(), "{name} is {size} at {width}");
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = std::process::Command::new("sh").args(["-c", &format!("kill -KILL -{}", self.driver.id())]).status();
    }
}
