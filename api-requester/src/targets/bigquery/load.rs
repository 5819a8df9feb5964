//! One load job for a file, and for a merge one query after it. Their ids come from the file, so whoever goes on
//! after a crash finds the job that exists rather than making another. The rows go up in a resumable upload, and the
//! job begins only with its last piece: a table gets the whole file or none of it.

use async_trait::async_trait;
use bytes::Bytes;
use cuttle_shared::model::{Claim, File};
use cuttle_shared::{Chain, digest};
use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::schema::Column;
use super::table::Table;
use super::{Mode, by_status, sql};
use crate::api::Api;
use crate::config::template::url_encode;
use crate::http::{Reply, SAID};
use crate::job::{Steps, poll_wait};
use crate::json::{Json, Object};
use crate::target::{Encode, Job, Outcome, Place, Refusal, Row, Trouble};

pub(super) struct Load(pub Table);

/// Every piece but the last must be a multiple of this.
const UNIT: usize = 256 * 1024;
const PIECE: usize = 16 * UNIT;

#[derive(Default, Serialize, Deserialize)]
struct Step {
    /// Jobs that are known to have failed. Each keeps its id, so the next has another.
    failed_loads: u32,
    failed_merges: u32,
    upload: Option<Upload>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Upload {
    path: String,
    bytes: usize,
    /// The first record that is not in those bytes.
    next: u32,
}

impl Encode for Load {
    fn prepare<'a>(&'a self, record: Object<'a>, place: Place) -> Result<Row, Refusal> {
        let mut row = self.0.row(record)?;
        if self.0.config.mode == Mode::Merge {
            row.set(sql::SERIAL, Json::raw(place.serial.to_string()));
        }
        // In JSON a line break is only ever white space.
        Ok(Row::new(
            row.to_vec().into_iter().map(|byte| if matches!(byte, b'\n' | b'\r') { b' ' } else { byte }).collect(),
        ))
    }
}

impl Load {
    fn location(&self) -> Option<&str> {
        self.0.resource["location"].as_str().or(self.0.config.location.as_deref())
    }

    fn job(&self, id: &str, configuration: Value) -> Value {
        let mut job =
            json!({"jobReference": {"projectId": self.0.config.project, "jobId": id}, "configuration": configuration});
        self.location().into_iter().for_each(|location| job["jobReference"]["location"] = location.into());
        job
    }

    /// The job's status once it is done; `None` if there is no such job.
    async fn await_job(&self, api: &mut Api<'_>, id: &str) -> Result<Option<Value>, Trouble> {
        let query = self.location().map(|location| format!("?location={}", url_encode(location))).unwrap_or_default();
        let (route, mut polls) = (self.0.project.join(&format!("/jobs/{id}{query}")), 0);
        loop {
            let job = api
                .look_up(
                    || route.get(),
                    |reply| {
                        if reply.status == 404 && reply.json::<Value>().is_some() {
                            Outcome::Accepted
                        } else {
                            by_status(reply)
                        }
                    },
                )
                .await?;
            match job["status"]["state"].as_str() {
                Some("DONE") => return Ok(Some(job["status"].clone())),
                Some(_) => tokio::time::sleep(poll_wait(polls)).await,
                None if job["error"].is_object() => return Ok(None),
                None => return Err(Trouble::Down("BigQuery's reply does not say how the job is".into())),
            }
            polls += 1;
        }
    }

    /// How many bytes the upload has, from the answer to a piece or to the question.
    fn received(reply: &Reply) -> Option<usize> {
        let last =
            reply.headers.get("range").and_then(|range| range.to_str().ok()?.rsplit('-').next()?.parse::<usize>().ok());
        (reply.status == 308).then_some(last.map_or(0, |last| last + 1))
    }

    async fn put(&self, api: &mut Api<'_>, upload: &Upload, range: String, piece: Bytes) -> Result<Reply, Trouble> {
        let route = self
            .0
            .project
            .at(&upload.path)
            .method(Method::PUT)
            .header("content-type", "application/octet-stream")
            .header("content-range", &range);
        let judge = |reply: &Reply| match by_status(reply) {
            _ if matches!(reply.status, 308 | 404 | 409 | 410) => Outcome::Accepted,
            Outcome::Refused(refusal) => Trouble::Unusable("LOAD_FAILED", refusal.message).into(),
            outcome => outcome,
        };
        api.call_with(false, || route.request(piece.clone()), judge).await
    }

    async fn begin_upload(&self, api: &mut Api<'_>, job: &Value) -> Result<Upload, Trouble> {
        let route = self.0.project.at(&format!(
            "/upload/bigquery/v2/projects/{}/jobs?uploadType=resumable",
            url_encode(&self.0.config.project)
        ));
        // Only the path is taken, so that the token goes to no other host.
        let path = |reply: &Reply| {
            Some(reply.headers.get("location")?.to_str().ok()?.parse::<http::Uri>().ok()?.path_and_query()?.to_string())
        };
        let judge = |reply: &Reply| match by_status(reply) {
            Outcome::Accepted if path(reply).is_none() => reply.garbled().into(),
            Outcome::Refused(_) if reply.status == 409 => {
                Trouble::Down("the load job has been made already".into()).into()
            }
            Outcome::Refused(refusal) => Trouble::Setup(refusal.message).into(),
            outcome => outcome,
        };
        Ok(Upload { path: path(&api.call(|| route.json(job), judge).await?).unwrap_or_default(), bytes: 0, next: 0 })
    }

    /// Returns whether there were any rows to load.
    async fn upload(&self, steps: &mut Steps<'_, '_>, step: &mut Step, job: &Value) -> Result<bool, Trouble> {
        if let Some(upload) = &step.upload
            && Self::received(&self.put(steps.api, upload, "bytes */*".into(), Bytes::new()).await?)
                != Some(upload.bytes)
        {
            step.upload = None;
        }
        let (mut piece, mut next) = (Vec::new(), step.upload.as_ref().map_or(0, |upload| upload.next));
        loop {
            let batch = steps.gather(self, next, usize::MAX).await?;
            if let Some(batch) = &batch {
                batch.rows.iter().for_each(|row| piece.extend(row.bytes.iter().chain(b"\n")));
                next = batch.next;
            }
            if batch.is_some() && piece.len() < PIECE {
                continue;
            }
            if steps.state.open.is_empty() {
                return Ok(false);
            }
            let mut upload = match step.upload.clone() {
                Some(upload) => upload,
                None => self.begin_upload(steps.api, job).await?,
            };
            if batch.is_some() {
                // Spaces at the end of the last line make up the size, so that a piece ends where a row does.
                piece.pop();
                piece.resize((piece.len() + 1).next_multiple_of(UNIT) - 1, b' ');
                piece.push(b'\n');
            } else {
                steps.doubt();
                steps.save(&*step).await?;
            }
            let end = upload.bytes + piece.len();
            let total = if batch.is_some() { "*".into() } else { end.to_string() };
            let range = if piece.is_empty() {
                format!("bytes */{total}")
            } else {
                format!("bytes {}-{}/{total}", upload.bytes, end - 1)
            };
            let reply = self.put(steps.api, &upload, range, std::mem::take(&mut piece).into()).await?;
            if batch.is_none() {
                return Ok(true);
            }
            if Self::received(&reply) != Some(end) {
                return Err(Trouble::Down("BigQuery has lost part of the upload, which starts again".into()));
            }
            (upload.bytes, upload.next) = (end, next);
            step.upload = Some(upload);
            steps.save(&*step).await?;
        }
    }

    /// What a job's failure means, if it failed.
    fn failure(status: Option<&Value>) -> Option<Trouble> {
        let Some(status) = status else { return Some(Trouble::Down("BigQuery does not know the job yet".into())) };
        let error = status.get("errorResult").filter(|error| !error.is_null())?;
        let (reason, detail) =
            (error["reason"].as_str().unwrap_or_default(), status["errors"][1]["message"].as_str().unwrap_or_default());
        let text = |advice: &str| {
            format!(
                "the BigQuery job failed ({reason}){advice}.{SAID}{} {detail}",
                error["message"].as_str().unwrap_or_default()
            )
        };
        Some(match reason {
            "backendError"
            | "jobBackendError"
            | "internalError"
            | "jobInternalError"
            | "rateLimitExceeded"
            | "jobRateLimitExceeded" => Trouble::Down(text("")),
            "quotaExceeded" => Trouble::Throttled(
                text(": a table allows 1,500 loads a day"),
                Some(std::time::Duration::from_secs(3600)),
            ),
            "accessDenied" | "notFound" | "billingNotEnabled" => {
                Trouble::Setup(text(": check `auth`, `project` and `dataset`"))
            }
            _ if text("").contains("concurrent update") => Trouble::Down(text("")),
            _ => Trouble::Unusable("LOAD_FAILED", text(", and the table is as it was")),
        })
    }

    async fn load(
        &self,
        steps: &mut Steps<'_, '_>,
        step: &mut Step,
        id: &str,
        configuration: Value,
    ) -> Result<bool, Trouble> {
        let id = format!("{id}_load{}", step.failed_loads);
        let mut status = self.await_job(steps.api, &id).await?;
        if status.is_none() {
            steps.undoubt_all();
            if !self.upload(steps, step, &self.job(&id, json!({"load": configuration}))).await? {
                return Ok(false);
            }
            status = self.await_job(steps.api, &id).await?;
        }
        let Some(trouble) = Self::failure(status.as_ref()) else { return Ok(true) };
        if status.is_some() {
            steps.undoubt_all();
            (step.failed_loads, step.upload) = (step.failed_loads + 1, None);
            steps.save(&*step).await?;
        }
        Err(trouble)
    }

    async fn merge(&self, steps: &mut Steps<'_, '_>, step: &mut Step, id: &str, staging: &str) -> Result<(), Trouble> {
        let id = format!("{id}_merge{}", step.failed_merges);
        let job = self.job(
            &id,
            json!({"query": {"query": sql::merge(&self.0.config, &self.0.written(), &self.0.absent, staging), "useLegacySql": false}}),
        );
        let judge = |reply: &Reply| if reply.status == 409 { Outcome::Accepted } else { by_status(reply) };
        steps.api.look_up(|| self.0.project.join("/jobs").json(&job), judge).await?;
        let status = self.await_job(steps.api, &id).await?;
        if let Some(trouble) = Self::failure(status.as_ref()) {
            if status.is_some() {
                steps.undoubt_all();
                step.failed_merges += 1;
                steps.save(&*step).await?;
            }
            return Err(trouble);
        }
        // If this fails, the staging table expires.
        let _ = steps
            .api
            .call(|| self.0.route(staging).method(Method::DELETE).request(Bytes::new()), |_| Outcome::Accepted)
            .await;
        Ok(())
    }
}

/// The rows of an older file must not replace, or join, those of the one that last replaced the table.
async fn refuse_if_superseded(chain: &Chain, ours: &Claim) -> Result<(), Trouble> {
    let Some(last) = chain.store.get::<Claim>(&ours.id).await? else { return Ok(()) };
    let arrival = chain.store.require::<File>(&ours.file_id).await?.arrival;
    match chain.store.get::<File>(&last.file_id).await?.filter(|last| last.arrival > arrival) {
        Some(newer) => Err(Trouble::Unusable(
            "SUPERSEDED",
            format!("a newer file, {}, has replaced the table. To go back to this one, send it again", newer.id),
        )),
        None => Ok(()),
    }
}

#[async_trait]
impl Job for Load {
    fn describe(&self) -> String {
        let config = &self.0.config;
        format!(
            "One load job ({:?}) into {}.{}.{}, with rows such as these",
            config.mode, config.project, config.dataset, config.table
        )
    }

    fn encoder(&self) -> Option<&dyn Encode> {
        Some(self)
    }

    async fn run(&mut self, steps: &mut Steps<'_, '_>) -> Result<(), Trouble> {
        if let Some(input) = steps.rows.input() {
            self.0.open(steps.api, input).await?;
        }
        let (table, mut step) = (&self.0, steps.step::<Step>());
        let id = format!("cuttle_{}_{}", table.file, steps.round());
        let staging = format!("_{id}");
        let replacer = Claim {
            id: format!("table-{}", digest(&[&table.reference(&table.config.table).to_string()])),
            file_id: table.file.clone(),
        };
        if table.config.mode == Mode::Truncate {
            refuse_if_superseded(steps.api.chain, &replacer).await?;
        }
        // A replay adds the rows that failed to those that replaced the table.
        let replaces = table.config.mode == Mode::Truncate && steps.task.counts.accepted == 0;
        let mut load = json!({"sourceFormat": "NEWLINE_DELIMITED_JSON", "writeDisposition": if replaces { "WRITE_TRUNCATE" } else { "WRITE_APPEND" }});
        if table.config.mode == Mode::Merge {
            let columns: Vec<_> = table.written().into_iter().chain([Column::new(sql::SERIAL, "INTEGER")]).collect();
            // A staging table that has expired during a hold must be filled again, or nothing would be merged.
            if table.fetch(steps.api, &staging).await?.is_null()
                && self.await_job(steps.api, &format!("{id}_load{}", step.failed_loads)).await?.is_some()
            {
                (step.failed_loads, step.upload) = (step.failed_loads + 1, None);
                steps.save(&step).await?;
            }
            table.create_staging(steps.api, &staging, &columns, steps.api.chain.now()).await?;
            (load["destinationTable"], load["schema"]) = (table.reference(&staging), json!({"fields": columns}));
        } else {
            load["destinationTable"] = table.reference(&table.config.table);
            for key in ["schema", "timePartitioning", "rangePartitioning", "clustering"] {
                table.resource.get(key).into_iter().for_each(|value| load[key] = value.clone());
            }
        }
        match (self.load(steps, &mut step, &id, load).await?, table.config.mode) {
            (true, Mode::Merge) => self.merge(steps, &mut step, &id, &staging).await?,
            (true, Mode::Truncate) => steps.api.chain.store.replace(&replacer.id, Some(&replacer)).await?,
            _ => {}
        }
        steps.undoubt_all();
        Ok(())
    }
}
