//! An SFTP server: the file is streamed under a temporary name, and renamed when it is whole.

mod session;

use std::collections::VecDeque;
use std::time::Duration;

use async_trait::async_trait;
use cuttle_shared::file_name::plain_name;
use cuttle_shared::model::Intake;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use russh_sftp::protocol::{FileAttributes, OpenFlags};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use self::session::{Server, Session};
use crate::config::schema::{Kind, optional, required};
use crate::job::Steps;
use crate::target::{Job, Sender, Setup, Spec, Trouble};

pub(super) const SPEC: Spec = Spec {
    code: "SFTP",
    title: "SFTP server",
    keys: &[
        required(
            "sftp",
            Kind::Object(&[
                required("host", Kind::Fixed),
                optional("port", Kind::Port),
                required("username", Kind::Text),
                optional("password", Kind::Secret),
                optional("privateKey", Kind::Secret),
                optional("passphrase", Kind::Secret),
                optional("hostKey", Kind::Fixed),
            ]),
        ),
        optional("fileName", Kind::Path),
        optional("temporaryName", Kind::Flag),
    ],
    qps: (5.0, None),
    intake: Intake::Parts(999_000_000),
    http: false,
    example: (
        r#"{"sftp": {"host": "sftp.example.com", "username": "feeds", "password": "${env:SFTP_PASSWORD}"},
            "fileName": "products_TIMESTAMP.csv"}"#,
        "id,title,price\n1001,Blue mug,9.90\n1002,Red teapot,24.00\n",
    ),
    build,
    ..Spec::BASE
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Config {
    sftp: Server,
    file_name: Option<String>,
    temporary_name: Option<bool>,
}

struct Sftp {
    server: Server,
    path: String,
    temporary_name: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let Config { sftp: server, file_name, temporary_name } = setup.entry.typed()?;
    server.validate().map_err(|fault| format!("{}.sftp{fault}", setup.entry.id))?;
    let stamp = setup.timestamp();
    let path = match file_name {
        Some(folder) if folder.ends_with('/') => folder.replace("TIMESTAMP", &stamp) + &plain_name(&setup.file.name),
        Some(name) => name.replace("TIMESTAMP", &stamp),
        None => plain_name(&setup.file.name),
    };
    Sender::job(Sftp { server, path, temporary_name: temporary_name.unwrap_or(true) })
}

#[derive(Default, Serialize, Deserialize)]
struct Step {
    /// The file that is being written, and how much of it the server has confirmed.
    path: String,
    written: u64,
    /// The rename may have happened.
    renaming: bool,
}

/// Every server takes packets of this size.
const PIECE: usize = 32_000;
const PIECES_IN_FLIGHT: usize = 64;
const SAVE_EVERY: Duration = Duration::from_secs(2);

#[async_trait]
impl Job for Sftp {
    fn describe(&self) -> String {
        format!("PUT {} on {}", self.path, self.server.address())
    }

    async fn run(&mut self, steps: &mut Steps<'_, '_>) -> Result<(), Trouble> {
        let path = steps.part.map_or_else(|| self.path.clone(), |part| numbered(&self.path, part));
        let folder = &path[..path.rfind('/').map_or(0, |slash| slash + 1)];
        let work = if self.temporary_name { format!("{folder}.cuttle-{}.part", steps.task.id) } else { path.clone() };
        let size = steps.task.slice.length;
        steps.api.permit().await?;
        let session = self.server.connect(steps.api).await?;
        let mut step = Some(steps.step::<Step>()).filter(|step| step.path == work).unwrap_or_default();
        let found = session.size(&work).await?;
        if std::mem::take(&mut step.renaming) && (found.is_some() || session.size(&path).await? == Some(size)) {
            steps.undoubt();
            if found.is_none() {
                return Ok(());
            }
            steps.note(&step);
        }
        steps.check_doubt()?;
        // Only a temporary file is sure to be still ours.
        step.written = if self.temporary_name && found >= Some(step.written) { step.written } else { 0 };
        step.path = work;
        self.upload(&session, steps, &mut step).await?;
        if self.temporary_name {
            step.renaming = true;
            steps.doubt();
            steps.save(&step).await?;
            steps.api.holder.may_send().await?;
            session.rename(&step.path, &path).await?;
        }
        steps.undoubt();
        Ok(())
    }
}

impl Sftp {
    /// Writes from `step.written` on, many pieces at a time, and saves how far the server has confirmed.
    async fn upload(&self, session: &Session, steps: &mut Steps<'_, '_>, step: &mut Step) -> Result<(), Trouble> {
        let (sftp, path) = (&session.sftp, step.path.clone());
        let failed = |error| session::failed("write", &path, &error);
        let mut content = steps.content().await?;
        let truncate = if step.written == 0 { OpenFlags::TRUNCATE } else { OpenFlags::empty() };
        let flags = OpenFlags::WRITE | OpenFlags::CREATE | truncate;
        let handle = sftp.open(&path, flags, FileAttributes::empty()).await.map_err(failed)?.handle;
        if !self.temporary_name {
            steps.doubt();
        }
        steps.save(&*step).await?;
        let (mut writes, mut ends) = (FuturesOrdered::new(), VecDeque::new());
        let (mut offset, mut saved) = (0, Instant::now());
        loop {
            let piece = content.next(PIECE).await?;
            let keep = if piece.is_some() { PIECES_IN_FLIGHT } else { 0 };
            if let Some(piece) = piece {
                let start = offset;
                offset += piece.len() as u64;
                if offset > step.written {
                    writes.push_back(sftp.write(&handle, start, piece));
                    ends.push_back(offset);
                }
            }
            while writes.len() > keep {
                writes.next().await.transpose().map_err(failed)?;
                step.written = ends.pop_front().unwrap_or(step.written);
            }
            if keep == 0 {
                break;
            }
            if saved.elapsed() >= SAVE_EVERY {
                steps.note(&*step);
                saved = Instant::now();
            }
        }
        // Some servers report a full disk or a refused file only here.
        sftp.close(&handle).await.map(drop).map_err(failed)
    }
}

/// `feed.csv` becomes `feed_part2.csv`.
fn numbered(path: &str, part: u64) -> String {
    let name = path.rfind('/').map_or(0, |slash| slash + 1);
    let dot = path[name..].rfind('.').filter(|dot| *dot > 0).map_or(path.len(), |dot| name + dot);
    format!("{}_part{part}{}", &path[..dot], &path[dot..])
}
