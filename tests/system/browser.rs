//! A headless Chromium of the test's own, driven through ChromeDriver.

use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::home::Home;
use crate::http;
use crate::server::{Reserved, eventually};

pub struct Browser {
    driver: Child,
    port: Reserved,
    session: String,
    _profile: Home,
}

impl Browser {
    pub fn at(url: &str) -> Self {
        let (port, profile) = (Reserved::new(), Home::new());
        let mut command = Command::new("chromedriver");
        let driver = command.arg(format!("--port={}", port.port())).stdout(Stdio::null()).spawn().unwrap();
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --window-size=1280,1100";
        let mut arguments = Vec::from_iter(quiet.split(' ').map(String::from));
        arguments.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        arguments.push(format!("--user-data-dir={}", profile.path("").display()));
        arguments.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".into()));
        let mut browser = Self { driver, port, session: "/session".into(), _profile: profile };
        eventually(|| std::net::TcpStream::connect(browser.port.address()).is_ok());
        let wanted =
            json!({"goog:chromeOptions": {"args": arguments}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url}));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let answer =
            http::request(self.port.port(), "POST", &format!("{}{path}", self.session), &body.to_string());
        assert_eq!(answer.status, 200, "{}", answer.body);
        serde_json::from_str::<Value>(&answer.body).unwrap()["value"].take()
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// What a person sees of an element.
    pub fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector('{selector}').innerText")).as_str().unwrap().into()
    }

    /// Failed scripts, loads and breaches of the page's policy.
    pub fn complaints(&self) -> Value {
        self.post("/se/log", json!({"type": "browser"}))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // This ends the browser too.
        http::get(self.port.port(), "/shutdown");
        self.driver.wait().unwrap();
    }
}
