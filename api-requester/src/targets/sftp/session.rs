//! Logging in to an SFTP server, once it has shown the key that it is known by.

use std::borrow::Cow;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cuttle_shared::digest;
use russh::client::{self, Handle, KeyboardInteractiveAuthResponse};
use russh::keys::{HashAlg, PrivateKeyWithHashAlg, PublicKey, PublicKeyOrCertificate};
use russh_sftp::client::RawSftpSession;
use russh_sftp::client::error::Error as SftpError;
use russh_sftp::protocol::{Packet, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

use crate::api::Api;
use crate::target::Trouble;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Server {
    host: String,
    port: Option<u16>,
    username: String,
    password: Option<SecretString>,
    private_key: Option<SecretString>,
    passphrase: Option<SecretString>,
    host_key: Option<String>,
}

/// The key that a server showed when it was first used.
#[derive(Serialize, Deserialize)]
struct HostKey {
    id: String,
    address: String,
    key: String,
}
cuttle_shared::document!(HostKey, "HostKey");

/// A fingerprint, or a public key as in a `.pub` or `known_hosts` line.
fn parse_pin(text: &str) -> Option<(String, Option<PublicKey>)> {
    text.split_whitespace().find_map(|word| match word.starts_with("SHA256:") {
        true => Some((word.trim_end_matches('=').to_owned(), None)),
        false => russh::keys::parse_public_key_base64(word).ok().map(|key| (fingerprint(&key), Some(key))),
    })
}

fn fingerprint(key: &PublicKey) -> String {
    key.fingerprint(HashAlg::Sha256).to_string()
}

struct KeyCheck {
    expected: Option<String>,
    shown: Arc<Mutex<Option<PublicKey>>>,
}

impl client::Handler for KeyCheck {
    type Error = russh::Error;

    async fn check_server_key(&mut self, key: &PublicKeyOrCertificate) -> Result<bool, Self::Error> {
        let key = match key {
            PublicKeyOrCertificate::PublicKey { key, .. } => key.clone(),
            PublicKeyOrCertificate::Certificate(certificate) => certificate.public_key().clone().into(),
        };
        let known = self.expected.as_ref().is_none_or(|expected| *expected == fingerprint(&key));
        *self.shown.lock().unwrap_or_else(PoisonError::into_inner) = Some(key);
        Ok(known)
    }
}

pub(super) struct Session {
    pub sftp: RawSftpSession,
    renames_over: bool,
    _ssh: Handle<KeyCheck>,
}

impl Server {
    pub(super) fn address(&self) -> String {
        format!("{}:{}", self.host, self.port())
    }

    fn port(&self) -> u16 {
        self.port.filter(|port| *port != 0).unwrap_or(22)
    }

    pub(super) fn validate(&self) -> Result<(), &'static str> {
        if self.password.is_none() && self.private_key.is_none() {
            return Err(" needs password or privateKey");
        }
        match &self.host_key {
            Some(pin) if !pin.contains("${") && parse_pin(pin).is_none() => {
                Err(".hostKey must be a public key (ssh-ed25519 AAAA…) or its fingerprint (SHA256:…)")
            }
            _ => Ok(()),
        }
    }

    fn down(&self, why: impl std::fmt::Display) -> Trouble {
        Trouble::Down(format!(
            "cannot reach the SFTP server {}: {why}. If it is not down, check `sftp.host`",
            self.address()
        ))
    }

    pub(super) async fn connect(&self, api: &mut Api<'_>) -> Result<Session, Trouble> {
        let (store, limit) = (&api.chain.store, api.timeout());
        let id = digest(&[&self.address().to_lowercase()]);
        let pinned = match &self.host_key {
            Some(pin) => Some(pin.clone()),
            None => store.get::<HostKey>(&id).await?.map(|known| known.key),
        };
        let connect = async {
            let (mut ssh, key) = self.handshake(pinned.as_deref().and_then(parse_pin)).await?;
            if pinned.is_none() {
                let key = key.to_openssh().map_err(|error| self.down(error))?;
                let mut tx = store.begin();
                tx.put(&HostKey { id, address: self.address(), key })?;
                if !tx.commit().await? {
                    return Err(self.down("its key was being remembered by another upload"));
                }
            }
            if !self.log_in(&mut ssh).await? {
                let settings = "`sftp.username`, and `sftp.password` or `sftp.privateKey`";
                return Err(Trouble::Setup(format!("{} refused the login: check {settings}", self.address())));
            }
            self.start(ssh, limit).await
        };
        tokio::time::timeout(limit, connect).await.map_err(|_| self.down("it does not answer"))?
    }

    /// No password is sent before this has passed. A fingerprint does not say which of the server's keys it is of,
    /// so each kind is asked for in turn.
    async fn handshake(
        &self,
        pin: Option<(String, Option<PublicKey>)>,
    ) -> Result<(Handle<KeyCheck>, PublicKey), Trouble> {
        let (expected, known) = pin.map_or((None, None), |(print, key)| (Some(print), key));
        let kind = |algorithm: &russh::keys::Algorithm| {
            if algorithm.clone().is_rsa() { "rsa".to_owned() } else { algorithm.to_string() }
        };
        let mut algorithms = russh::Preferred::default().key.to_vec();
        algorithms.sort_by_key(|algorithm| known.as_ref().is_none_or(|key| kind(&key.algorithm()) != kind(algorithm)));
        let mut first_shown: Option<PublicKey> = None;
        loop {
            let preferred = russh::Preferred { key: Cow::Owned(algorithms.clone()), ..russh::Preferred::default() };
            let shown = Arc::default();
            let check = KeyCheck { expected: expected.clone(), shown: Arc::clone(&shown) };
            let settings = Arc::new(client::Config { preferred, nodelay: true, ..client::Config::default() });
            let connected = client::connect(settings, (self.host.as_str(), self.port()), check).await;
            let shown = shown.lock().unwrap_or_else(PoisonError::into_inner).take();
            match (connected, shown) {
                (Ok(ssh), Some(key)) => return Ok((ssh, key)),
                (Err(russh::Error::UnknownKey), Some(key)) => {
                    algorithms.retain(|algorithm| kind(algorithm) != kind(&key.algorithm()));
                    first_shown.get_or_insert(key);
                    if known.is_none() && !algorithms.is_empty() {
                        continue;
                    }
                }
                (Err(error), _) if first_shown.is_none() => return Err(self.down(error)),
                _ => {}
            }
            return Err(Trouble::Setup(format!(
                "the host key of {} has changed: it shows {}, not {}. If its owner confirms the new key, set `sftp.hostKey` to it",
                self.address(),
                first_shown.as_ref().map(fingerprint).unwrap_or_default(),
                expected.unwrap_or_default(),
            )));
        }
    }

    async fn log_in(&self, ssh: &mut Handle<KeyCheck>) -> Result<bool, Trouble> {
        let down = |error: russh::Error| self.down(error);
        if let Some(text) = &self.private_key {
            let passphrase = self.passphrase.as_ref().map(ExposeSecret::expose_secret);
            let key = russh::keys::decode_secret_key(text.expose_secret(), passphrase).map_err(|_| {
                let advice = "it must be the key itself, or ${file:PATH}; an encrypted key needs `sftp.passphrase`";
                Trouble::Setup(format!("`sftp.privateKey` cannot be read: {advice}"))
            })?;
            let hash = if key.algorithm().is_rsa() {
                ssh.best_supported_rsa_hash().await.map_err(down)?.flatten()
            } else {
                None
            };
            let key = PrivateKeyWithHashAlg::new(Arc::new(key), hash);
            if ssh.authenticate_publickey(&self.username, key).await.map_err(down)?.success() {
                return Ok(true);
            }
        }
        let Some(password) = self.password.as_ref().map(ExposeSecret::expose_secret) else { return Ok(false) };
        if ssh.authenticate_password(&self.username, password).await.map_err(down)?.success() {
            return Ok(true);
        }
        // Some servers take a password only as the answer to a prompt.
        let mut reply = ssh.authenticate_keyboard_interactive_start(&self.username, None).await;
        for _ in 0..3 {
            let Ok(KeyboardInteractiveAuthResponse::InfoRequest { prompts, .. }) = reply else { break };
            reply = ssh.authenticate_keyboard_interactive_respond(vec![password.to_owned(); prompts.len()]).await;
        }
        Ok(matches!(reply, Ok(KeyboardInteractiveAuthResponse::Success)))
    }

    async fn start(&self, ssh: Handle<KeyCheck>, limit: Duration) -> Result<Session, Trouble> {
        let channel = ssh.channel_open_session().await.map_err(|error| self.down(error))?;
        channel.request_subsystem(true, "sftp").await.map_err(|error| self.down(error))?;
        let sftp = RawSftpSession::new(channel.into_stream());
        sftp.set_timeout(limit.as_secs().max(1));
        let version = sftp.init().await.map_err(|error| self.down(error))?;
        Ok(Session { sftp, renames_over: version.extensions.contains_key(POSIX_RENAME), _ssh: ssh })
    }
}

const POSIX_RENAME: &str = "posix-rename@openssh.com";

pub(super) fn failed(action: &str, path: &str, error: &SftpError) -> Trouble {
    let what = format!("cannot {action} {path} on the SFTP server");
    match error {
        SftpError::Status(status)
            if !matches!(status.status_code, StatusCode::NoConnection | StatusCode::ConnectionLost) =>
        {
            let advice = "Check that the folder of `fileName` exists, may be written and has room. \
                          If the server forbids renaming, set `temporaryName` to false";
            Trouble::Setup(format!("{what}: {}. {advice}", status.status_code))
        }
        SftpError::Timeout => Trouble::Down(format!("{what}: it has stalled (`timeoutSeconds`)")),
        other => Trouble::Down(format!("{what}: the connection broke ({other})")),
    }
}

impl Session {
    /// `None` if there is no such file, or the server does not say.
    pub(super) async fn size(&self, path: &str) -> Result<Option<u64>, Trouble> {
        match self.sftp.stat(path).await {
            Ok(found) => Ok(found.attrs.size),
            Err(SftpError::Status(_)) => Ok(None),
            Err(error) => Err(failed("look at", path, &error)),
        }
    }

    /// Replaces `to`: in one step where the server can, else by removing it first.
    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<(), Trouble> {
        let failed = |error| failed("rename a file to", to, &error);
        if self.renames_over {
            let names = [from, to].map(|name| [&(name.len() as u32).to_be_bytes(), name.as_bytes()].concat());
            return match self.sftp.extended(POSIX_RENAME, names.concat()).await.map_err(failed)? {
                Packet::Status(status) if status.status_code == StatusCode::Ok => Ok(()),
                Packet::Status(status) => Err(failed(status.into())),
                _ => Err(failed(SftpError::UnexpectedPacket)),
            };
        }
        match self.sftp.rename(from, to).await {
            Err(SftpError::Status(_)) if self.size(to).await?.is_some() && self.size(from).await?.is_some() => {
                self.sftp.remove(to).await.map_err(failed)?;
                self.sftp.rename(from, to).await.map(drop).map_err(failed)
            }
            renamed => renamed.map(drop).map_err(failed),
        }
    }
}
