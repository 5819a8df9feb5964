//! A real OpenSSH server on loopback, with a user of its own through nss_wrapper, so that it needs no privileges.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{Process, free_port, until_listening};

pub const PASSWORD: &str = "pa$$ w0rd-sftp";
/// `openssl passwd -6 -salt cuttle` of the password.
const HASH: &str = "$6$cuttle$rKpWizb4cq0Jgc0oX2e6Gx0rrp2iuIVNbxtJeL1/bFS75wPBXmj3pctsYMGgi4LwMy8QPrkF5qSGF97861SKJ/";

pub struct Sshd {
    folder: TempDir,
    pub port: u16,
    server: Option<Process>,
}

impl Sshd {
    pub async fn start() -> Self {
        Self::with_options("").await
    }

    /// `options` are lines of `sshd_config`, in which `ROOT` stands for the server's folder.
    pub async fn with_options(options: &str) -> Self {
        let mut sshd = Self { folder: TempDir::new().unwrap(), port: free_port(), server: None };
        let (root, owner) = (sshd.folder.path().display().to_string(), sshd.folder.path().metadata().unwrap());
        let (uid, gid) = (owner.uid(), owner.gid());
        if uid == 0 {
            std::fs::create_dir_all("/run/sshd").unwrap();
        }
        let options = options.replace("ROOT", &root);
        let subsystem = if options.contains("Subsystem") { "" } else { "Subsystem sftp internal-sftp" };
        let config = format!(
            "ListenAddress 127.0.0.1:{}\nHostKey {root}/host\nHostKey {root}/host_ecdsa\nPidFile none\nUsePAM no\nStrictModes no\n\
             PermitRootLogin yes\nAuthorizedKeysFile {root}/user.pub\n{subsystem}\n{options}\n",
            sshd.port
        );
        let users = format!("feeds:{HASH}:{uid}:{gid}::{root}/home:/bin/sh\nsshd:*:65534:65534::/:/bin/false\n");
        for (name, content) in [("config", config), ("passwd", users), ("group", format!("feeds:x:{gid}:\n"))] {
            std::fs::write(sshd.path(name), content).unwrap();
        }
        std::fs::create_dir(sshd.path("home")).unwrap();
        sshd.make_key("user", "rsa").await;
        sshd.restart_with_new_keys().await;
        sshd
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    async fn make_key(&self, name: &str, kind: &str) {
        let _ = std::fs::remove_file(self.path(name));
        let mut keygen = Command::new("ssh-keygen");
        keygen.args(["-q", "-N", "", "-t", kind, "-f"]).arg(self.path(name)).args(if kind == "rsa" {
            &["-b", "2048"][..]
        } else {
            &[]
        });
        Process::start(&mut keygen).wait().await.exits(0);
    }

    pub async fn restart_with_new_keys(&mut self) {
        if let Some(server) = self.server.take() {
            server.signal("TERM").await;
        }
        self.make_key("host", "ed25519").await;
        self.make_key("host_ecdsa", "ecdsa").await;
        let mut sshd = Command::new("/usr/sbin/sshd");
        sshd.args(["-D", "-e", "-f"]).arg(self.path("config")).env("LD_PRELOAD", "libnss_wrapper.so");
        sshd.env("NSS_WRAPPER_PASSWD", self.path("passwd")).env("NSS_WRAPPER_GROUP", self.path("group"));
        self.server = Some(Process::start(&mut sshd));
        until_listening(self.port).await;
    }

    pub async fn fingerprint(&self, key: &str) -> String {
        let listed = Process::start(Command::new("ssh-keygen").arg("-lf").arg(self.path(key))).wait().await.exits(0);
        listed.stdout.split(' ').nth(1).unwrap().to_owned()
    }

    pub fn entry(&self, more: Value) -> Value {
        let server =
            json!({"host": "127.0.0.1", "port": self.port.to_string(), "username": "feeds", "password": PASSWORD});
        crate::samples::with(json!({"sftp": server}), more)
    }

    /// Puts a file in the user's folder.
    pub fn put(&self, name: &str, content: &str) {
        std::fs::write(self.path("home").join(name), content).unwrap();
    }

    /// The user's files with their content, by name.
    pub fn files(&self) -> Vec<(String, Vec<u8>)> {
        let entries = std::fs::read_dir(self.path("home")).unwrap().map(|entry| entry.unwrap());
        let read =
            |entry: std::fs::DirEntry| Some((entry.file_name().into_string().ok()?, std::fs::read(entry.path()).ok()?));
        let mut files: Vec<_> = entries.filter_map(read).collect();
        files.sort();
        files
    }
}
