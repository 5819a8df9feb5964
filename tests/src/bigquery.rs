//! The BigQuery emulator, behind a proxy that checks each request against the discovery document and can stall at any
//! step, so that a test can kill the sender there.

use std::sync::{Arc, Mutex, OnceLock};

use axum::http::{HeaderMap, Method, Uri};
use bytes::Bytes;
use serde_json::{Value, json};

use crate::emulators::{http, start_for_good};
use crate::samples::with;
use crate::{contracts, free_port, until_listening};

async fn emulator() -> String {
    static PORT: OnceLock<u16> = OnceLock::new();
    let port = *PORT.get_or_init(|| {
        let (port, data) = (free_port(), crate::repository().join("target/bigquery-data"));
        let _ = std::fs::remove_dir_all(&data);
        start_for_good(&format!(
            "HOME=$PWD/.tools/bigquery/home .tools/bigquery/venv/bin/local-bigquery --host 127.0.0.1 --port {port} --grpc-port {} \
             --project local --data-dir '{}'",
            free_port(),
            data.display()
        ));
        port
    });
    until_listening(port).await;
    format!("http://127.0.0.1:{port}")
}

#[derive(Default)]
struct Log {
    /// Each request is two steps: its way there, and its reply's way back.
    steps: usize,
    stall_at: Option<usize>,
    stall_before: Option<&'static str>,
    requests: Vec<(String, Value)>,
    faults: Vec<String>,
}

/// A dataset of one test's own.
pub struct Warehouse {
    dataset: String,
    emulator: String,
    pub url: String,
    log: Arc<Mutex<Log>>,
    _proxy: tokio::task::JoinSet<()>,
}

async fn step(log: &Mutex<Log>) {
    let stalls = {
        let mut log = log.lock().unwrap();
        log.steps += 1;
        let steps = log.steps;
        log.stall_at.take_if(|at| *at == steps).is_some()
    };
    if stalls {
        std::future::pending::<()>().await;
    }
}

impl Warehouse {
    pub async fn start() -> Self {
        let (emulator, dataset, log) =
            (emulator().await, format!("d{}", fastrand::u32(..)), Arc::new(Mutex::new(Log::default())));
        let create = http().post(format!("{emulator}/bigquery/v2/projects/local/datasets"));
        create
            .json(&json!({"datasetReference": {"projectId": "local", "datasetId": dataset}}))
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap();
        let (behind, noted, client) = (emulator.clone(), log.clone(), http());
        let forward = async move |method: Method, uri: Uri, mut headers: HeaderMap, body: Bytes| {
            if noted
                .lock()
                .unwrap()
                .stall_before
                .take_if(|text| String::from_utf8_lossy(&body).contains(*text))
                .is_some()
            {
                std::future::pending::<()>().await;
            }
            step(&noted).await;
            let faults = contracts::faults("BQ", method.as_str(), &uri.to_string(), &body);
            noted.lock().unwrap().faults.extend(faults.into_iter().map(|fault| format!("{method} {uri}: {fault}")));
            noted
                .lock()
                .unwrap()
                .requests
                .push((format!("{method} {uri}"), serde_json::from_slice(&body).unwrap_or_default()));
            headers.remove("host");
            let reply =
                client.request(method, format!("{behind}{uri}")).headers(headers).body(body).send().await.unwrap();
            let reply = (reply.status(), reply.headers().clone(), reply.bytes().await.unwrap());
            step(&noted).await;
            reply
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, mut proxy) = (format!("http://{}", listener.local_addr().unwrap()), tokio::task::JoinSet::new());
        let router = axum::Router::new().fallback(forward).layer(axum::extract::DefaultBodyLimit::disable());
        proxy.spawn(async { axum::serve(listener, router).await.unwrap() });
        Self { dataset, emulator, url, log, _proxy: proxy }
    }

    /// A `BQ` entry for a table of the dataset.
    pub fn entry(&self, table: &str, more: Value) -> Value {
        with(
            json!({"project": "local", "dataset": self.dataset, "table": table, "endpoint": self.url, "auth": {"accessToken": "emulator"}, "qps": 200}),
            more,
        )
    }

    /// In `sql`, `@` stands for the dataset.
    pub fn sql(&self, sql: &str) -> String {
        sql.replace("@.", &format!("{}.", self.dataset))
    }

    /// Each row as its cells joined by `|`. Every request so far must have been valid.
    pub async fn query(&self, sql: &str) -> Vec<String> {
        assert_eq!(self.log.lock().unwrap().faults, [""; 0]);
        let request = http().post(format!("{}/bigquery/v2/projects/local/queries", self.emulator));
        let reply: Value = request
            .json(&json!({"query": self.sql(sql), "useLegacySql": false, "timeoutMs": 200_000}))
            .send()
            .await
            .unwrap()
            .json()
            .await
            .unwrap();
        assert!(reply["error"].is_null() && reply["jobComplete"] != false, "{sql}: {reply}");
        let row = |row: &Value| {
            row["f"]
                .as_array()
                .unwrap()
                .iter()
                .map(|cell| cell["v"].as_str().unwrap_or("NULL"))
                .collect::<Vec<_>>()
                .join("|")
        };
        reply["rows"].as_array().into_iter().flatten().map(row).collect()
    }

    /// The bodies of the requests whose method and address hold this text.
    pub fn requests(&self, text: &str) -> Vec<Value> {
        self.log
            .lock()
            .unwrap()
            .requests
            .iter()
            .filter(|(line, _)| line.contains(text))
            .map(|(_, body)| body.clone())
            .collect()
    }

    /// The step of that number, counted from now, never ends.
    pub fn stall_at(&self, step: usize) {
        let mut log = self.log.lock().unwrap();
        log.stall_at = Some(log.steps + step);
    }

    /// The next request with this text in its body never gets there.
    pub fn stall_before(&self, text: &'static str) {
        self.log.lock().unwrap().stall_before = Some(text);
    }

    pub fn has_stalled(&self) -> bool {
        let log = self.log.lock().unwrap();
        log.stall_at.is_none() && log.stall_before.is_none()
    }
}
