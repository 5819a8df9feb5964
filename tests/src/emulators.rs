//! Google's Pub/Sub and Firestore emulators and fake-gcs-server on loopback, and the three services on them.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use axum::http::StatusCode;
use bytes::Bytes;
use cuttle_shared::cloud::{self, Emulators, Location};
use cuttle_shared::{Chain, Settings};
use serde_json::Value;
use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::iam::{Api, Proxies, Refusal, Roles};
use crate::{Process, Site, binary, free_port, repository, until_listening};

/// Starts a server that ends when this process does, however that ends.
pub fn start_for_good(command: &str) {
    let script = format!("{command} >/dev/null 2>&1 & read -r _; kill -9 $!");
    let mut shell = std::process::Command::new("sh");
    let child = shell
        .args(["-c", &script])
        .current_dir(repository())
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    std::mem::forget(child.spawn().unwrap());
}

/// The ports of Pub/Sub and Firestore. They start slowly, so all tests share them, each with a project of its own.
async fn shared() -> [u16; 2] {
    static PORTS: OnceLock<[u16; 2]> = OnceLock::new();
    let ports = *PORTS.get_or_init(|| {
        assert!(
            repository().join(".tools/emulators").exists(),
            "the emulators are missing: run scripts/install-test-tools"
        );
        let ([pubsub, firestore], java) = ([free_port(), free_port()], "java -XX:TieredStopAtLevel=1 -XX:+UseSerialGC");
        start_for_good(&format!(
            "{java} -jar .tools/emulators/pubsub-emulator/lib/*-all.jar --host=127.0.0.1 --port={pubsub}"
        ));
        start_for_good(&format!(
            "{java} -Duser.language=en -cp .tools/emulators/cloud-firestore-emulator/cloud-firestore-emulator.jar \
             com.google.cloud.datastore.emulator.firestore.CloudFirestore --host 127.0.0.1 --port {firestore}"
        ));
        [pubsub, firestore]
    });
    for port in ports {
        until_listening(port).await;
    }
    ports
}

pub fn http() -> reqwest::Client {
    cuttle_shared::install_tls();
    reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

/// An empty installation on the emulators.
pub struct Cloud {
    pub location: Location,
    _storage: Process,
}

impl Cloud {
    /// Points the site's commands at it.
    pub async fn for_site(site: &mut Site) -> Self {
        let ([pubsub, firestore], storage) = (shared().await, free_port());
        let [pubsub, firestore, storage] = [pubsub, firestore, storage].map(|port| format!("127.0.0.1:{port}"));
        let project = format!("p{}", fastrand::u32(..));
        let names = ["CUTTLE_PROJECT", "PUBSUB_EMULATOR_HOST", "FIRESTORE_EMULATOR_HOST", "STORAGE_EMULATOR_HOST"];
        names
            .into_iter()
            .zip([&project, &pubsub, &firestore, &storage])
            .for_each(|(name, value)| site.set_env(name, value));
        let arguments = format!(
            "-scheme http -host 127.0.0.1 -port {} -backend memory -public-host {storage} -external-url http://{storage} \
             -event.pubsub-project-id {project} -event.pubsub-topic cuttle-files",
            &storage["127.0.0.1:".len()..]
        );
        let server =
            Process::start(site.command(repository().join(".tools/fake-gcs-server")).args(arguments.split(' ')));
        let emulators = Emulators { pubsub: Some(pubsub), firestore: Some(firestore), storage: Some(storage) };
        let (namespace, bucket, database) = ("cuttle".into(), format!("{project}-cuttle"), "(default)".into());
        wire(site, &[]).await;
        Self { location: Location { project, namespace, bucket, database, emulators }, _storage: server }
    }

    pub async fn chain(&self) -> Chain {
        cloud::open(&self.location, Settings::cloud()).await.unwrap()
    }

    pub async fn upload(&self, name: &str, content: impl Into<Bytes>) {
        self.chain().await.bucket.put(name, content.into()).await.unwrap();
    }

    /// A collection's fields as the console shows them, read without Cuttle's code.
    pub async fn documents(&self, collection: &str) -> Vec<Value> {
        let (host, project) = (self.location.emulators.firestore.as_ref().unwrap(), &self.location.project);
        let url = format!(
            "http://{host}/v1/projects/{project}/databases/(default)/documents/cuttle/database/{collection}?pageSize=300"
        );
        let page: Value = http().get(url).bearer_auth("owner").send().await.unwrap().json().await.unwrap();
        page["documents"].as_array().into_iter().flatten().map(|document| document["fields"].clone()).collect()
    }
}

async fn wire(site: &Site, urls: &[String]) {
    let mut script: Command = site.command(repository().join("deploy/wire-emulators.sh"));
    Process::start(script.args(urls).env("PATH", std::env::var_os("PATH").unwrap())).wait().await.exits(0);
}

pub const SERVICES: [&str; 3] = ["initiator", "transporter", "api-requester"];

/// By service, its `concurrency` in `deploy/terraform/main.tf`.
const REQUESTS_A_COPY: [usize; 3] = [4, 80, 20];

type Filter = Arc<Mutex<fn(&Value) -> bool>>;

const EXTRACTOR: &str = "extractor";

const EMULATOR_VARIABLES: [(&str, Api); 3] = [
    ("PUBSUB_EMULATOR_HOST", Api::PubSub),
    ("FIRESTORE_EMULATOR_HOST", Api::Firestore),
    ("STORAGE_EMULATOR_HOST", Api::Storage),
];

/// The three binaries as separate processes, behind real push subscriptions. Each may do only what its roles allow, and
/// a call that is refused fails the test.
pub struct Deployment {
    /// By service, each copy with its port.
    pub copies: [Vec<(u16, Option<Process>)>; 3],
    lose: Filter,
    /// Set once pushes overlap.
    push_delay: Arc<OnceLock<Duration>>,
    background: JoinSet<()>,
    /// By service, the variables that lead it to its proxies.
    proxy_variables: BTreeMap<&'static str, [(&'static str, String); 3]>,
    proxies: Proxies,
}

impl Deployment {
    pub async fn start(site: &Site, copies: usize) -> Self {
        Self::start_with_roles(site, copies, Roles::of_terraform()).await
    }

    /// The proxies lead to wherever the site's variables say that the emulators are.
    pub async fn start_with_roles(site: &Site, copies: usize, roles: Roles) -> Self {
        let variable = |name: &str| &site.env.iter().rfind(|(set, _)| set == name).unwrap().1;
        let mut proxies = Proxies::new(roles, &format!("{}-cuttle", variable("CUTTLE_PROJECT")));
        let mut proxy_variables = BTreeMap::new();
        for service in SERVICES.into_iter().chain([EXTRACTOR]) {
            let variables = EMULATOR_VARIABLES.map(|(name, api)| (name, proxies.start(service, api, variable(name))));
            proxy_variables.insert(service, variables);
        }
        let mut deployment = Self {
            copies: SERVICES.map(|_| (0..copies).map(|_| (free_port(), None)).collect()),
            lose: Arc::new(Mutex::new(|_| false)),
            push_delay: Arc::default(),
            background: JoinSet::new(),
            proxy_variables,
            proxies,
        };
        let mut urls = Vec::new();
        for service in 0..3 {
            for copy in 0..copies {
                deployment.restart(site, service, copy).await;
            }
            urls.push(deployment.balance(service).await);
        }
        wire(site, &urls).await;
        deployment
    }

    /// Kills the copy, if it is running, and starts it anew.
    pub async fn restart(&mut self, site: &Site, service: usize, copy: usize) {
        let (port, process) = &mut self.copies[service][copy];
        if let Some(process) = process.take() {
            process.signal("KILL").await;
        }
        let port = *port;
        self.copies[service][copy].1 = Some(self.start_service(site, SERVICES[service], port).await);
    }

    async fn start_service(&self, site: &Site, service: &str, port: u16) -> Process {
        let mut command = site.command(binary(&format!("cuttle-{service}")));
        let process = Process::start(command.envs(self.proxy_variables[service].clone()).env("PORT", port.to_string()));
        until_listening(port).await;
        process
    }

    /// Returns its URL too.
    pub async fn start_extractor(&self, site: &Site) -> (Process, String) {
        let port = free_port();
        (self.start_service(site, EXTRACTOR, port).await, format!("http://127.0.0.1:{port}"))
    }

    /// Kills the services, and returns the calls that were refused, which then do not fail the test.
    pub async fn stop(mut self) -> BTreeSet<Refusal> {
        for process in self.copies.iter_mut().flatten().filter_map(|(_, process)| process.take()) {
            process.signal("KILL").await;
        }
        self.proxies.stop().await
    }

    /// Does what Cloud Run's front end does: gives each push to the next copy.
    async fn balance(&mut self, service: usize) -> String {
        let ports: Vec<u16> = self.copies[service].iter().map(|(port, _)| *port).collect();
        let next = Arc::new(AtomicUsize::new(0));
        let lose = self.lose.clone();
        let push_delay = self.push_delay.clone();
        let room = Arc::new(Semaphore::new(ports.len() * REQUESTS_A_COPY[service]));
        let client = http();
        let forward = async move |body: Bytes| {
            if lose.lock().unwrap()(&serde_json::from_slice::<Value>(&body).unwrap()["message"]["attributes"]) {
                return StatusCode::NO_CONTENT;
            }
            let port = ports[next.fetch_add(1, Ordering::Relaxed) % ports.len()];
            let push = client.post(format!("http://127.0.0.1:{port}/")).body(body);
            let Some(delay) = push_delay.get().copied() else {
                return push.send().await.map_or(StatusCode::BAD_GATEWAY, |reply| reply.status());
            };
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                let _place = room.acquire().await;
                let _ = push.send().await;
            });
            StatusCode::NO_CONTENT
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        self.background.spawn(async { axum::serve(listener, axum::Router::new().fallback(forward)).await.unwrap() });
        url
    }

    /// The emulator has two pushes of a subscription in flight, where Pub/Sub has as many as a service takes. From now on
    /// each is acknowledged at once, and delivered after `delay`. One that then fails does not come again.
    pub fn overlap_pushes(&self, delay: Duration) {
        self.push_delay.set(delay).unwrap();
    }

    /// From now on, messages with such attributes are acknowledged and never delivered.
    pub fn lose(&self, which: fn(&Value) -> bool) {
        *self.lose.lock().unwrap() = which;
    }

    pub fn url(&self, service: usize) -> String {
        format!("http://127.0.0.1:{}", self.copies[service][0].0)
    }

    /// Does what the scheduler does, more often.
    pub fn tick_every(&mut self, period: Duration) {
        let (client, url) = (http(), format!("{}/tick", self.url(1)));
        self.background.spawn(async move {
            loop {
                let _ = client.post(&url).send().await;
                tokio::time::sleep(period).await;
            }
        });
    }

    pub fn logs(&self) -> String {
        self.copies.iter().flatten().flat_map(|(_, process)| process).map(Process::output).collect()
    }
}
