//! One turn of a task at its target: reading the config and the slice, sending, and deciding how the turn ends.

use std::time::Duration;

use cuttle_shared::failures::{self, Failure};
use cuttle_shared::model::{ApiConfig, File, Pace, Queue, Run};
use cuttle_shared::slice::{Kind, MOST_BYTES, Records};
use tokio_util::sync::CancellationToken;

use crate::ApiRequester;
use crate::api::Api;
use crate::config::redact::Redactor;
use crate::config::{self, Entry};
use crate::engine::{Engine, Rest, Start, batch};
use crate::http::SAID;
use crate::job::Steps;
use crate::lease::{Checkpoint, Claim, Ending, Halt, Holder};
use crate::pacer::Pacer;
use crate::target::{Refusal, Sender, Setup, Target, Trouble};

/// How long a file that needs a person waits between tries.
const FILE_HOLD: Duration = Duration::from_secs(300);

pub(crate) struct Turn<'a> {
    pub requester: &'a ApiRequester,
    pub claim: &'a Claim,
    pub file: &'a File,
    pub stop: &'a CancellationToken,
    pub state: Checkpoint,
    pub pace: Pace,
    pub redactor: Redactor,
    /// Whether the file's name has a say in the config, so that a fault in it may be this file's alone.
    pub own_config: bool,
}

impl Turn<'_> {
    pub(crate) async fn run(mut self, mut holder: Holder) {
        let rest = match self.file.canceled {
            true => Rest::HandBack,
            false => self.send(&mut holder).await.unwrap_or_else(Rest::Trouble),
        };
        let ending = self.ending(rest);
        holder.end(self.state, ending, self.pace);
    }

    async fn send(&mut self, holder: &mut Holder) -> Result<Rest, Trouble> {
        let (requester, task, file, stop) = (self.requester, &self.claim.task, self.file, self.stop);
        let chain = &requester.chain;
        if task.slice.kind == Kind::Oversized {
            self.fail_open(&Refusal::new("TOO_LARGE", format!("the line is longer than {MOST_BYTES} bytes")), None);
            return Ok(Rest::Finished);
        }
        let id = file.attributes.entry().unwrap_or_default();
        let config: Option<ApiConfig> = chain.store.get(&id).await?;
        let dry_run = file.attributes.dry_run;
        let (entry, unresolved) = or_halt(stop, config::at_sending(&id, config.as_ref(), file, &requester.keyring))
            .await?
            .map_err(Trouble::Setup)?;
        if let Some(fault) = unresolved.first().filter(|_| !dry_run) {
            return Err(Trouble::Setup(format!("in {id}, {fault}")));
        }
        (self.redactor, self.own_config) = (entry.findings.redactor.clone(), entry.findings.has_placeholders);
        let mut setup = Setup::new(&entry, file);
        let sender = entry.build(&mut setup).map_err(Trouble::Setup)?;
        if matches!(sender, Sender::Whole(_)) != (task.slice.kind == Kind::Whole) {
            return Err(Trouble::File(format!(
                "{id} takes another kind of file than this was cut for: cancel it and send it again"
            )));
        }
        let records = task.slice.load(&*chain.bucket).await?;
        let accepted = self.state.counts.accepted;
        let rest = if dry_run {
            self.rehearse(&sender, records.as_ref());
            Ok(Rest::Finished)
        } else {
            let lane_qps = config.and_then(|config| config.profile?.lane_qps);
            let mut api = self.api(&entry, lane_qps, holder).await?;
            let rest = self.deliver(&mut api, sender, records.as_ref(), setup.batch).await;
            if matches!(rest, Err(Trouble::Setup(_)) | Ok(Rest::Trouble(Trouble::Setup(_)))) {
                api.forget();
            }
            (self.pace, self.redactor) = (api.pacer.leave(), api.redactor);
            rest
        };
        let accepted = self.state.counts.accepted - accepted;
        let validated_only = entry.common.debug && entry.spec.validates;
        for (applies, code) in [
            (entry.findings.unfilled, "UNFILLED_PLACEHOLDER"),
            (validated_only, "VALIDATED_ONLY"),
            (!unresolved.is_empty(), "UNRESOLVED_REFERENCE"),
        ] {
            if applies && accepted > 0 {
                self.state.counts.warn(code, accepted);
            }
        }
        rest
    }

    async fn api<'b>(&self, entry: &'b Entry, lane_qps: Option<f64>, holder: &'b mut Holder) -> Result<Api<'b>, Trouble>
    where
        Self: 'b,
    {
        let ApiRequester { chain, transport, keyring, memory } = self.requester;
        let profile = cuttle_shared::model::Profile { lane_qps, ..entry.profile() };
        let rate = profile.rate(self.file.attributes.qps);
        let credentials = or_halt(self.stop, keyring.credentials(entry)).await?.map_err(Trouble::Setup)?;
        let pacer = Pacer::new(rate, self.claim.slot, self.pace, self.claim.at, chain.now(), &chain.settings);
        let redactor = self.redactor.clone();
        Ok(Api {
            chain,
            entry,
            transport: &**transport,
            keyring,
            memory,
            holder,
            pacer,
            redactor,
            credentials,
            token: None,
        })
    }

    async fn deliver(
        &mut self,
        api: &mut Api<'_>,
        sender: Sender,
        records: Option<&Records>,
        batch: usize,
    ) -> Result<Rest, Trouble> {
        let (task, stop) = (&self.claim.task, self.stop);
        let mut standing = api.holder.standing.clone();
        match (sender, records) {
            (Sender::Records(mut target), Some(records)) => {
                let queue: Queue = api.chain.store.get(&task.queue).await?.unwrap_or_default();
                // Other slices have passed since this one held the queue, so the target is not what is wrong.
                if task.stalled_at.is_some() && queue.recovered_at > task.stalled_at {
                    self.state.open.iter_mut().for_each(|run| run.attempts.singled_out |= run.attempts.strikes > 0);
                }
                or_halt(stop, target.open(api)).await??;
                let accepted_before = self.file.counts.accepted.saturating_sub(task.counts.accepted);
                let start = Start {
                    task,
                    state: self.state.clone(),
                    batch,
                    accepted_before,
                    on_probation: queue.hold.is_some(),
                };
                let rest;
                (self.state, rest) = Engine::new(api, &*target, records, start).run(stop).await;
                Ok(rest)
            }
            (Sender::Whole(job), _) => {
                let part = (task.slice.length < self.file.size).then(|| task.id.number() + 1);
                let mut steps = Steps { api, task, part, state: &mut self.state };
                let verdict = tokio::select! {
                    biased;
                    verdict = or_halt(stop, job.run(&mut steps)) => verdict??,
                    _ = standing.wait_for(|standing| standing.halt >= Some(Halt::Stop)) => return Err(Trouble::Halted),
                };
                self.state.passed = true;
                let doubts = u64::from(self.state.open.first().map_or(0, |run| run.attempts.doubts));
                self.state.counts.resent += task.slice.lines * doubts.saturating_sub(u64::from(verdict.is_err()));
                match verdict {
                    Ok(()) => self.accept_whole(),
                    Err(refusal) => self.fail_open(&refusal, None),
                }
                Ok(Rest::Finished)
            }
            (Sender::Records(_), None) => Err(Trouble::File("the slice holds no records".into())),
        }
    }

    fn accept_whole(&mut self) {
        self.state.open.clear();
        self.state.counts.accepted += self.claim.task.slice.lines;
    }

    /// A dry run: a record is accepted if it would have been sent.
    fn rehearse(&mut self, sender: &Sender, records: Option<&Records>) {
        let (Sender::Records(target), Some(records)) = (sender, records) else { return self.accept_whole() };
        let (target, now): (&dyn Target, _) = (&**target, self.requester.chain.now());
        for index in std::mem::take(&mut self.state.open).into_iter().flat_map(|run| run.from..run.to) {
            let record = records.get(index).unwrap_or_default();
            match batch::prepare(target, record, now) {
                Ok(row) => {
                    self.state.counts.accepted += 1;
                    row.warnings.iter().for_each(|code| self.state.counts.warn(code, 1));
                }
                Err(Refusal { code, message }) => {
                    self.state.counts.failed += 1;
                    self.state.failures.push(Failure::of_record(index, record, &code, &self.redactor.clean(&message)));
                }
            }
        }
    }

    fn fail_open(&mut self, refusal: &Refusal, records: Option<&Records>) {
        let open: Vec<Run> = std::mem::take(&mut self.state.open);
        let failed =
            failures::fail_all(&self.claim.task, records, &open, &refusal.code, &self.redactor.clean(&refusal.message));
        self.state.counts.failed += failed.iter().map(Failure::weight).sum::<u64>();
        self.state.failures.extend(failed);
    }

    fn ending(&mut self, rest: Rest) -> Ending {
        let now = self.requester.chain.now();
        let clean = |reason: &str| -> String { self.redactor.clean(reason).chars().take(700).collect() };
        let trouble = match rest {
            Rest::Finished => return Ending::Finished,
            Rest::HandBack | Rest::Trouble(Trouble::Halted) => return Ending::HandBack,
            Rest::Until(until, reason) => return Ending::Park { reason: clean(&reason), until, needs_person: false },
            Rest::Trouble(trouble) => trouble,
        };
        let reason = clean(trouble.reason());
        tracing::warn!(target: "cuttle::hold", "{} is held: {}", self.claim.task.queue, reason.split(SAID).next().unwrap_or_default());
        match trouble {
            // Dry runs share one queue, which nothing may hold.
            Trouble::Setup(_) | Trouble::File(_) if self.file.attributes.dry_run => {
                self.fail_open(&Refusal::new("CANNOT_BE_SENT", reason), None);
                Ending::Finished
            }
            Trouble::Throttled(_, Some(wait)) => Ending::HoldLane { reason, until: now + wait },
            Trouble::File(_) => Ending::Park { reason, until: now + FILE_HOLD, needs_person: true },
            Trouble::Setup(_) if self.own_config => Ending::Park { reason, until: now + FILE_HOLD, needs_person: true },
            Trouble::Setup(_) | Trouble::Unauthorized(_) => Ending::HoldQueue { reason, needs_person: true },
            _ => Ending::HoldQueue { reason, needs_person: false },
        }
    }
}

async fn or_halt<T>(stop: &CancellationToken, work: impl Future<Output = T>) -> Result<T, Trouble> {
    tokio::select! {
        biased;
        () = stop.cancelled() => Err(Trouble::Halted),
        done = work => Ok(done),
    }
}
