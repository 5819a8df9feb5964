//! A user's working folder, with a sandbox of its own, and the `cuttle` binary run in it.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use cuttle_sandbox::{Sandbox, Seen};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::{binary, until};

pub struct Site {
    folder: TempDir,
    pub sandbox: Sandbox,
    /// The whole environment of the processes that the site starts.
    pub env: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Outcome {
    /// `None` after a signal.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self
    }

    pub fn lines(&self) -> Vec<Value> {
        self.stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}")))
            .collect()
    }

    /// The one line of JSON that was printed.
    #[track_caller]
    pub fn json(&self) -> Value {
        let [line] = &self.lines()[..] else { panic!("not one line: {self:?}") };
        line.clone()
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no {text:?} in\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }
}

/// Killed when dropped. Its output goes to files, so that it never waits for a reader.
pub struct Process {
    child: Child,
    output: TempDir,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name: &str| std::fs::File::create(output.path().join(name)).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file("out")).stderr(file("err")).kill_on_drop(true).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}. Run scripts/test")),
            output,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path().join(name)).unwrap()).into_owned()
    }

    /// Both streams so far.
    pub fn output(&self) -> String {
        self.read("out") + &self.read("err")
    }

    pub async fn wait(mut self) -> Outcome {
        let status = tokio::time::timeout(crate::patience(), self.child.wait()).await;
        let code = status.unwrap_or_else(|_| panic!("it does not end:\n{}", self.output())).unwrap().code();
        Outcome { code, stdout: self.read("out"), stderr: self.read("err") }
    }

    /// Sends `INT`, `TERM` or `KILL`, and waits for the end.
    pub async fn signal(self, name: &str) -> Outcome {
        if let Some(id) = self.child.id() {
            Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status().await.unwrap();
        }
        self.wait().await
    }
}

impl Site {
    pub async fn new() -> Self {
        binary("cuttle");
        let (folder, sandbox) = (TempDir::new().unwrap(), Sandbox::start(([127, 0, 0, 1], 0).into()).await.unwrap());
        // No default can then find a real metadata server, Secret Manager or user's credentials.
        let host = sandbox.url().replace("http://", "");
        let env = [
            ("HOME", folder.path().to_str().unwrap()),
            ("GCE_METADATA_HOST", &host),
            ("SECRET_MANAGER_EMULATOR_HOST", &host),
        ];
        Self { env: env.map(|(name, value)| (name.to_owned(), value.to_owned())).to_vec(), folder, sandbox }
    }

    pub async fn with_config(config: Value) -> Self {
        let site = Self::new().await;
        site.configure(config);
        site
    }

    /// With the target's example as the entry `API.a`.
    pub async fn for_target(api: &str, more: Value) -> Self {
        Self::with_config(json!({api: {"a": crate::samples::example(api, more)}})).await
    }

    /// For a measurement, or a test, that the sandbox's usual delay would spoil.
    pub fn without_delay(self) -> Self {
        self.sandbox.world().set_delay(Duration::ZERO);
        self
    }

    /// All the text in a folder of the bucket.
    pub fn folder_text(&self, folder: &str) -> String {
        let mut paths: Vec<_> = std::fs::read_dir(self.path(".cuttle/bucket").join(folder))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect();
        paths.sort();
        paths.iter().map(|path| std::fs::read_to_string(path).unwrap()).collect()
    }

    pub fn set_env(&mut self, name: &str, value: &str) {
        self.env.push((name.to_owned(), value.to_owned()));
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Appears whole, by a rename.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (path, draft) = (self.path(name), self.path(".draft"));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, &path).unwrap();
        path
    }

    pub fn drop_file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        self.write(&format!(".cuttle/bucket/outbound/{name}"), content)
    }

    /// Writes the config, with every entry aimed at the sandbox unless it names an endpoint.
    pub fn configure(&self, mut config: Value) {
        let apis = config.as_object_mut().unwrap().iter_mut().filter(|(key, _)| !key.contains(char::is_lowercase));
        for entry in apis.filter_map(|(_, entries)| entries.as_object_mut()).flat_map(|entries| entries.values_mut()) {
            entry.as_object_mut().unwrap().entry("endpoint").or_insert(json!(self.sandbox.url()));
        }
        self.write("config_api.json", config.to_string());
    }

    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).env_clear().envs(self.env.clone());
        command
    }

    pub fn start(&self, args: &[&str]) -> Process {
        Process::start(self.command(binary("cuttle")).args(args))
    }

    /// Starts a command that serves the dashboard, and returns that address too.
    pub async fn serve(&self, args: &[&str]) -> (Process, String) {
        let process = self.start(&[args, &["--listen", "127.0.0.1:0"]].concat());
        let url = || {
            process
                .output()
                .split_once("dashboard is at ")
                .and_then(|(_, rest)| Some(rest.split_once('\n')?.0.to_owned()))
        };
        until("the dashboard", async || url().is_some()).await;
        let url = url().unwrap();
        (process, url)
    }

    pub async fn cuttle(&self, args: &[&str]) -> Outcome {
        self.start(args).wait().await
    }

    /// Writes a file and sends it to `API.config`.
    pub async fn send(&self, to: &str, content: impl AsRef<[u8]>) -> Outcome {
        self.write("data", content);
        self.cuttle(&["send", "data", "--to", to, "--json"]).await
    }

    pub async fn statuses(&self) -> Vec<Value> {
        self.cuttle(&["status", "--json"]).await.exits(0).lines()
    }

    /// Waits until `count` files are finished, and returns them from the newest back.
    pub async fn finished(&self, count: usize) -> Vec<Value> {
        let mut finished = Vec::new();
        until("files to finish", async || {
            finished = self.statuses().await;
            finished.retain(|status| !status["finishedTime"].is_null());
            finished.len() >= count
        })
        .await;
        finished
    }

    /// Runs a command that takes a file's id.
    pub async fn on(&self, command: &str, status: &Value, more: &[&str]) -> Outcome {
        self.cuttle(&[&[command, status["fileId"].as_str().unwrap()], more].concat()).await
    }

    pub async fn failures(&self, status: &Value) -> Vec<Value> {
        self.on("failures", status, &[]).await.exits(0).lines()
    }

    /// The line and the code of each failure.
    pub async fn failed_lines(&self, status: &Value) -> Vec<(u64, String)> {
        let brief = |failure: &Value| (failure["line"].as_u64().unwrap(), failure["code"].as_str().unwrap().to_owned());
        self.failures(status).await.iter().map(brief).collect()
    }

    pub fn misbehave(&self, fault: Value) {
        self.sandbox.world().misbehave(serde_json::from_value(fault).unwrap());
    }

    pub fn behave(&self) {
        self.sandbox.world().behave();
    }

    pub fn records(&self, api: &str) -> Vec<Value> {
        self.sandbox.world().records(api)
    }

    pub async fn until_received(&self, api: &str, records: usize) {
        until("records to arrive", async || self.sandbox.world().count(api) >= records).await;
    }

    /// The requests that carried records.
    pub fn uploads(&self, api: &str) -> Vec<Seen> {
        self.sandbox.world().requests(api).into_iter().filter(|seen| seen.carries_records).collect()
    }

    /// When each request of any kind arrived, counted from the first.
    pub fn arrivals(&self, api: &str) -> Vec<Duration> {
        let requests = self.sandbox.world().requests(api);
        requests.iter().map(|seen| seen.at - requests[0].at).collect()
    }
}
