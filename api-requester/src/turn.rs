//! One turn of a task at its target: reading the config and the slice, sending, and deciding how the turn ends.

use std::time::Duration;

use cuttle_shared::model::{ApiConfig, File, Pace, Profile, Queue, Stall, Trial};
use cuttle_shared::slice::{self, Kind};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::api::Api;
use crate::config::redact::Redactor;
use crate::config::{self, Entry};
use crate::engine::{Engine, Rest, Start};
use crate::input::Input;
use crate::job::Steps;
use crate::lease::{Checkpoint, Claim, Ending, Halt, Holder, VendorWait};
use crate::pacer::Pacer;
use crate::retry::{self, Health};
use crate::rows::Rows;
use crate::target::{Job, Refusal, Sender, Setup, Target, Trouble};
use crate::{ApiRequester, confirm, entry_change};

/// How long a file that needs a person waits between tries.
pub(crate) const FILE_HOLD: Duration = Duration::from_secs(300);

pub(crate) struct Turn<'a> {
    pub requester: &'a ApiRequester,
    pub claim: &'a Claim,
    pub file: &'a File,
    pub config: Option<&'a ApiConfig>,
    pub stop: &'a CancellationToken,
    pub state: Checkpoint,
    pub pace: Pace,
    pub redactor: Redactor,
    /// Whether the file's name has a say in the config, so that a fault in it may be this file's alone.
    pub own_config: bool,
    /// Whether a probe that gets no answer costs its record.
    pub never_resends: bool,
    pub is_vouched_for: bool,
}

impl Turn<'_> {
    /// Returns why the task's remaining records must fail together, if they must.
    pub(crate) async fn run(mut self, mut holder: Holder) -> Option<Refusal> {
        let rest = match self.file.interruption() {
            _ if self.file.canceled && !self.claim.task.is_finished() => Rest::HandBack,
            Some(reason) if !self.claim.task.is_finished() => Rest::Trouble(Trouble::File(reason)),
            _ => self.send(&mut holder).await.unwrap_or_else(Rest::Trouble),
        };
        let ending = self.ending(rest);
        holder.end(self.state, ending.clone().unwrap_or(Ending::Abandon), self.pace);
        ending.err()
    }

    async fn send(&mut self, holder: &mut Holder) -> Result<Rest, Trouble> {
        let (requester, task, file, stop) = (self.requester, &self.claim.task, self.file, self.stop);
        let chain = &requester.chain;
        let id = file.attributes.entry().unwrap_or_default();
        let dry_run = file.attributes.dry_run;
        let profile = self.config.and_then(|config| config.profile.as_ref());
        if !dry_run && profile.is_some_and(|profile| profile.lane != task.lane) {
            return Ok(Rest::HandBack);
        }
        let mut standing = holder.standing.clone();
        let _admission = tokio::select! {
            admission = or_halt(stop, requester.budget.admit(self.memory_needed())) => admission?,
            _ = standing.wait_for(|standing| standing.halt >= Some(Halt::Stop)) => return Err(Trouble::Halted),
        };
        let queue: Queue = chain.store.get(&task.queue).await?.unwrap_or_default();
        let too_far = chain.now() + retry::LONGEST_BACKOFF * 2;
        for run in self.state.open.iter_mut().filter(|run| run.attempts.deferrals == 0) {
            // Such a time was set before the clock went back.
            run.attempts.retry_at.take_if(|at| *at > too_far);
        }
        // Other slices have passed since this one's records failed, so the target is not what is wrong.
        self.is_vouched_for = task.suspected_at_witness.is_some_and(|then| queue.witnesses > then);
        if self.is_vouched_for {
            self.state.open.iter_mut().for_each(|run| run.attempts.singled_out |= run.attempts.failures > 0);
        }
        let resolved = or_halt(stop, config::at_sending(&id, self.config, file, &requester.keyring)).await?;
        let (entry, unresolved) = resolved.map_err(Trouble::Setup)?;
        if let Some(fault) = unresolved.first().filter(|_| !dry_run) {
            return Err(fault.clone().within(&format!("in {id}, ")));
        }
        (self.redactor, self.own_config) = (entry.findings.redactor.clone(), entry.findings.has_placeholders);
        self.never_resends = entry.common.never_resend();
        if !dry_run && !task.is_finished() {
            entry_change::check(file, task, &entry, profile)?;
        }
        let mut setup = Setup::new(&entry, file);
        let sender = entry.build(&mut setup).map_err(Trouble::Setup)?;
        self.state.counts.operation = setup.operation.map(str::to_owned);
        // A job can take the slices of a file that was cut for requests only one at a time, which is not the same.
        if matches!(sender, Sender::Job(_)) != matches!(task.slice.kind, Kind::Whole | Kind::Bundle) {
            return Err(Trouble::File(format!(
                "{id} now takes files in another way than this was cut for: cancel it and send it again"
            )));
        }
        let mut input = Input::new(&entry, setup.fields.clone()).map_err(Trouble::Setup)?;
        or_halt(stop, input.open(Some(&*chain.bucket), file, &task.slice)).await??;
        let warnings = [
            (entry.findings.unfilled, "UNFILLED_PLACEHOLDER"),
            (entry.only_validates(), Trial::VALIDATED_ONLY),
            (!unresolved.is_empty(), "UNRESOLVED_REFERENCE"),
        ];
        holder.warnings =
            warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, code)| code.to_owned()).collect();
        if dry_run {
            return or_halt(stop, self.rehearse(&sender, input, holder)).await?;
        }
        let mut api = self.api(&setup, profile.and_then(|profile| profile.lane_qps), holder).await?;
        api.on_probation = queue.hold.is_some();
        if queue.streak.token_refused {
            api.drop_token();
        }
        let health = Health::new(queue.streak, queue.flakiness, api.on_probation);
        let rest = match sender {
            Sender::Records(target) => self.send_records(&mut api, target, input, setup.batch, health).await,
            Sender::Job(job) => self.run_job(&mut api, job, input).await,
        };
        if matches!(
            rest,
            Err(Trouble::Setup(_)) | Ok(Rest::Trouble(Trouble::Setup(_)) | Rest::Stalled(Trouble::Setup(_)))
        ) {
            api.forget();
        }
        self.pace = api.pacer.leave(chain.now());
        self.redactor = api.redactor;
        rest
    }

    /// About how many bytes the turn holds, with one request in flight.
    fn memory_needed(&self) -> u64 {
        const ANY_TURN: u64 = 256 * 1024;
        /// A record's place in the slice's index.
        const BYTES_A_LINE: u64 = 16;
        /// A batch is there as the next rows, as those in flight and as a request, each larger than its records.
        const COPIES_OF_A_BATCH: u64 = 6;
        let slice = &self.claim.task.slice;
        let content = match slice.kind {
            Kind::Whole => 2 * slice.length.min(4 * slice::MOST_BYTES),
            Kind::Bundle => COPIES_OF_A_BATCH * self.file.size.min(slice::MOST_BYTES),
            Kind::Oversized => 0,
            Kind::Lines | Kind::Rows => {
                let batch = self.file.plan.as_ref().map_or(1, |plan| plan.batch).min(slice.lines);
                let batch_bytes = slice.length * batch / slice.lines.max(1);
                slice.length + slice.lines * BYTES_A_LINE + batch_bytes * COPIES_OF_A_BATCH
            }
        };
        ANY_TURN + content
    }

    async fn api<'b>(
        &self,
        setup: &Setup<'b>,
        lane_qps: Option<f64>,
        holder: &'b mut Holder,
    ) -> Result<Api<'b>, Trouble>
    where
        Self: 'b,
    {
        let (ApiRequester { chain, transport, budget, keyring, memory, .. }, entry): (_, &Entry) =
            (self.requester, setup.entry);
        let rate = Profile { lane_qps, ..entry.profile() }.rate(self.file.attributes.qps);
        let credentials = match setup.anonymous {
            true => None,
            false => or_halt(self.stop, keyring.credentials(entry, setup.audience.clone())).await??,
        };
        let lane_memory = self.requester.lane_memory(&self.claim.task.lane);
        let pacer =
            Pacer::new(rate, self.claim.slot, self.pace, self.claim.at, chain.now(), &chain.settings, lane_memory);
        let (redactor, transport) = (self.redactor.clone(), &**transport);
        Ok(Api {
            chain,
            entry,
            transport,
            budget,
            keyring,
            memory,
            holder,
            pacer,
            redactor,
            credentials,
            token: None,
            on_probation: false,
        })
    }

    async fn send_records(
        &mut self,
        api: &mut Api<'_>,
        mut target: Box<dyn Target>,
        mut input: Input,
        batch: usize,
        health: Health,
    ) -> Result<Rest, Trouble> {
        let (task, stop, chain) = (&self.claim.task, self.stop, api.chain);
        or_halt(stop, target.open(api, &mut input)).await??;
        if task.slice.lines == 0 {
            or_halt(stop, target.no_records(api)).await??;
            self.state.note_pass();
            return Ok(Rest::Finished);
        }
        let shaper = std::sync::Arc::new(input).shaper(&*chain.bucket, &task.slice).await?;
        api.holder.warnings.extend(shaper.warnings());
        or_halt(stop, confirm::due(api, &*target, &shaper, &mut self.state)).await??;
        let accepted_before = self.file.counts.accepted.saturating_sub(task.counts.accepted);
        let has_confirmed = self.state.lessons.passed;
        let start = Start {
            task,
            state: std::mem::take(&mut self.state),
            batch,
            accepted_before,
            health,
            is_vouched_for: self.is_vouched_for,
        };
        let rest;
        (self.state, rest) = Engine::new(api, &*target, &shaper, start).run(stop).await;
        // Answers about earlier requests say nothing of a target that fails the new ones.
        if has_confirmed && matches!(rest, Rest::Finished) {
            self.state.note_pass();
        }
        Ok(rest)
    }

    async fn run_job(&mut self, api: &mut Api<'_>, mut job: Box<dyn Job>, input: Input) -> Result<Rest, Trouble> {
        let (task, mut standing) = (&self.claim.task, api.holder.standing.clone());
        let part = (task.slice.kind == Kind::Whole && task.slice.length < self.file.size).then(|| task.id.number() + 1);
        let mut steps = Steps {
            rows: Rows::new(api.chain, &task.slice, input),
            follows_a_hold: api.on_probation,
            api,
            task,
            part,
            state: &mut self.state,
        };
        tokio::select! {
            biased;
            done = or_halt(self.stop, job.run(&mut steps)) => done??,
            _ = standing.wait_for(|standing| standing.halt >= Some(Halt::Stop)) => return Err(Trouble::Halted),
        }
        steps.api.holder.warnings.extend(steps.rows.warnings());
        self.state.note_pass();
        Ok(self.accept_the_rest())
    }

    fn accept_the_rest(&mut self) -> Rest {
        for run in std::mem::take(&mut self.state.open) {
            let lines = run.count() * self.claim.task.slice.weight();
            self.state.counts.accepted += lines;
            self.state.counts.resent += lines * u64::from(run.attempts.doubts);
        }
        Rest::Finished
    }

    /// A dry run: a record is accepted if it would have been sent.
    async fn rehearse(&mut self, sender: &Sender, input: Input, holder: &mut Holder) -> Result<Rest, Trouble> {
        if let Some(encoder) = sender.encoder() {
            let (mut rows, mut from) = (Rows::new(&self.requester.chain, &self.claim.task.slice, input), 0);
            while let Some(batch) = rows.next(encoder, from, 20_000, &mut self.state, &self.redactor).await? {
                batch.rows.iter().flat_map(|row| &row.warnings).for_each(|code| self.state.counts.warn(code, 1));
                from = batch.next;
                if self.state.failures.len() > 10_000 {
                    holder.save(self.state.hand_over()).await?;
                }
            }
            holder.warnings.extend(rows.warnings());
        }
        Ok(self.accept_the_rest())
    }

    fn ending(&self, rest: Rest) -> Result<Ending, Refusal> {
        let now = self.requester.chain.now();
        let (trouble, records_in_question) = match rest {
            Rest::Finished => return Ok(Ending::Finished),
            Rest::HandBack | Rest::Trouble(Trouble::Halted) => return Ok(Ending::HandBack),
            Rest::Until(until, reason) => {
                return Ok(Ending::Park { reason: self.redactor.reason(&reason), until, needs_person: false });
            }
            Rest::Stalled(trouble) => (trouble, true),
            Rest::Trouble(trouble) => (trouble, false),
        };
        let reason = self.redactor.reason(trouble.reason());
        let public = cuttle_shared::alerts::without_quotes(&reason).to_owned();
        let ending = match trouble {
            Trouble::Unusable(code, _) => return Err(Refusal::new(code, reason)),
            Trouble::File(_) if self.file.interrupted => {
                return Ok(Ending::Park { reason, until: now + FILE_HOLD, needs_person: true });
            }
            // Dry runs share one queue, which nothing may hold.
            Trouble::Setup(_) | Trouble::File(_) if self.file.attributes.dry_run => {
                return Err(Refusal::new("CANNOT_BE_SENT", reason));
            }
            Trouble::Throttled(_, Some(wait)) if wait > self.requester.chain.settings.patience => {
                Ending::HoldLane(VendorWait { reason, until: Instant::now() + wait })
            }
            Trouble::File(_) => Ending::Park { reason, until: now + FILE_HOLD, needs_person: true },
            Trouble::Setup(_) if self.own_config => Ending::Park { reason, until: now + FILE_HOLD, needs_person: true },
            _ => {
                let needs_person = matches!(trouble, Trouble::Setup(_) | Trouble::Unauthorized(_));
                let all_were_tried = self.state.open.iter().all(|run| run.attempts.doubts > 0);
                let repeats = trouble.may_have_arrived() && (all_were_tried || self.never_resends);
                let stall = Stall { reason, needs_person, records_in_question, repeats };
                match records_in_question && self.state.open.is_empty() {
                    true => Ending::FinishAndHoldQueue(stall),
                    false => Ending::HoldQueue(stall),
                }
            }
        };
        cuttle_shared::metrics::METRICS.holds.of(&[("queue", &self.claim.task.queue)]).inc();
        tracing::warn!(target: "cuttle::hold", "{} is held: {public}", self.claim.task.queue);
        Ok(ending)
    }
}

async fn or_halt<T>(stop: &CancellationToken, work: impl Future<Output = T>) -> Result<T, Trouble> {
    tokio::select! {
        biased;
        () = stop.cancelled() => Err(Trouble::Halted),
        done = work => Ok(done),
    }
}
