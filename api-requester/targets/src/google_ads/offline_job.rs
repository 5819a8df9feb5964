//! Offline user data jobs, for Customer Match and store sales. A file is one task, so its job has one writer.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use async_trait::async_trait;
use cuttle_sdk::actions::Actions;
use cuttle_sdk::api::Api;
use cuttle_sdk::audience::Audience;
use cuttle_sdk::config::schema::{Key, Kind, optional, required};
use cuttle_sdk::config::template::url_encode;
use cuttle_sdk::http::Reply;
use cuttle_sdk::input::{Field, Form, Meaning, Type, field};
use cuttle_sdk::job::{Gathered, Steps, poll_wait};
use cuttle_sdk::json::{Json, Object};
use cuttle_sdk::model::Intake;
use cuttle_sdk::sifter::Sifter;
use cuttle_sdk::target::{
    Capacity, Encode, Hint, Job, Outcome, Place, Proof, Refusal, Row, Sender, Setup, Spec, Stamps, Trouble, Verdict,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::account::{Account, BASE, configured_actions};
use super::errors::{by_status, judge_refusal, judge_success};
use super::identifiers::IDENTIFIER_FIELDS;
use super::user_list::{ListConfig, UserList};

const TYPES: &[&str] = &[
    "CUSTOMER_MATCH_USER_LIST",
    "CUSTOMER_MATCH_WITH_ATTRIBUTES",
    "STORE_SALES_UPLOAD_FIRST_PARTY",
    "STORE_SALES_UPLOAD_THIRD_PARTY",
];
const SOURCES: &[&str] = &["FIRST_PARTY", "THIRD_PARTY", "UNSPECIFIED"];
const STORE_SALES_METADATA: Kind = Kind::Open(&[
    optional("loyaltyFraction", Kind::Number).about("The share of all sales that you can tie to a customer, up to 1."),
    optional("transactionUploadFraction", Kind::Number).about("The share of those sales that is uploaded, up to 1."),
]);
/// How often a request goes again without the rows that its refusal names, before it is halved instead.
const MOST_ROUNDS: usize = 5;

const TIME: Type = Type::Time(Form::GoogleAdsOrAccountZone);
const ATTRIBUTES: &[&str] = &["transactionAttribute", "userAttribute", "consent"];
const ATTRIBUTE_FIELDS: &[Field] = &[
    field("transactionAttribute.transactionDateTime", TIME).means(Meaning::EventTime),
    field("transactionAttribute.transactionAmountMicros", Type::Number).means(Meaning::Value).shifted(6),
    field("transactionAttribute.currencyCode", Type::Upper).means(Meaning::Currency),
    field("transactionAttribute.conversionAction", Type::Text).means(Meaning::Action),
    field("transactionAttribute.orderId", Type::Id).means(Meaning::OrderId),
    field("transactionAttribute.customValue", Type::Text),
    field("transactionAttribute.storeAttribute.storeCode", Type::Id),
    field("transactionAttribute.itemAttribute", Type::Json),
    field("userAttribute.lifetimeValueMicros", Type::Int64),
    field("userAttribute.lifetimeValueBucket", Type::Integer),
    field("userAttribute.lastPurchaseDateTime", TIME),
    field("userIdentifierSource", Type::Upper),
];

cuttle_sdk::config! {
    struct Config {
        /// A developer token. Google no longer needs one.
        developer_token: Option<String> = optional("developerToken", Kind::Secret),
        /// The version of the API. The default is v26.
        api_version: Option<String> = optional("apiVersion", Kind::Fixed),
        /// The account, the type of job, and its user list or store sales settings.
        section: Section = required("offlineUserDataJobConfig", Kind::Object(&SECTION_KEYS)),
    }

    struct JobConfig {
        /// What the job uploads. The Customer Match types need `listId` or `listName`.
        kind: Option<String> = required("type", Kind::OneOf(TYPES)),
        /// Goes to Google with a store sales job, in the API's own names.
        store_sales: Option<Value> = optional("storeSalesMetadata", STORE_SALES_METADATA),
        /// Tentacles' earlier spelling of `storeSalesMetadata`.
        store_sales_as_earlier: Option<Value> = optional("StoreSalesMetadata", STORE_SALES_METADATA),
        /// Who collected the identifiers of store sales, for a record that does not say.
        identifier_source: Option<String> = optional("userIdentifierSource", Kind::OneOf(SOURCES)),
        /// Defaults for each store sale, such as `conversionAction` and `currencyCode`.
        transaction: Option<Value> = optional("transactionAttribute", Kind::Any),
        /// The conversion action's id for each conversion name, for store sales that have several names.
        actions: BTreeMap<String, String> = optional("conversionActions", Kind::Map(&Kind::Text)),
        /// Defaults for each user's attributes, in Customer Match with attributes.
        user: Option<Value> = optional("userAttribute", Kind::Any),
    }
}

/// One section has the keys of a user list, and then those of the job.
#[derive(Default, Deserialize)]
struct Section {
    #[serde(flatten)]
    list: ListConfig,
    #[serde(flatten)]
    job: JobConfig,
}

const SECTION_KEYS: [Key; ListConfig::KEYS.len() + JobConfig::KEYS.len()] = {
    let mut keys = [ListConfig::KEYS[0]; ListConfig::KEYS.len() + JobConfig::KEYS.len()];
    let (of_list, of_job) = keys.split_at_mut(ListConfig::KEYS.len());
    of_list.copy_from_slice(ListConfig::KEYS);
    of_job.copy_from_slice(JobConfig::KEYS);
    keys
};

pub(crate) const OFFLINE_JOB: Spec = Spec {
    code: "AOUD",
    title: "Google Ads offline user data jobs",
    keys: Config::KEYS,
    rows: (100_000.0, Some(100_000.0)),
    intake: Intake::Bundle,
    validates: true,
    fields: IDENTIFIER_FIELDS,
    example: (
        r#"{"auth": {"keyFile": "service-account.json"}, "offlineUserDataJobConfig": {
            "customerId": "123-456-7890", "type": "CUSTOMER_MATCH_USER_LIST", "listName": "All customers", "operation": "create"}}"#,
        r#"{"hashedEmail":"ada@example.com"}
{"hashedEmail":"grace@example.com","hashedPhoneNumber":"+1 800 555 0101"}
"#,
    ),
    build,
    ..BASE
};

struct OfflineJob {
    config: JobConfig,
    actions: Actions,
    list: UserList,
    for_list: bool,
    batch: usize,
    debug: bool,
    stamps: Stamps,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    const KEY: &str = "offlineUserDataJobConfig";
    let Config { developer_token, api_version, section: Section { list, job } } = setup.entry.typed()?;
    let for_list = job.kind.as_deref().is_some_and(|kind| kind.starts_with("CUSTOMER_MATCH"));
    if for_list {
        list.require_list(setup, KEY)?;
    }
    if for_list {
        // A list's members have no sales, so an export's totals and dates are not for them.
        for field in ATTRIBUTE_FIELDS {
            setup.fields.add(field.path, field.kind);
        }
        setup.fields.is_audience = true;
        setup.fields.ignores_denials = list.operation.as_deref() != Some("remove");
    } else {
        setup.fields.extend(ATTRIBUTE_FIELDS);
        setup.fields.extend(&[field("conversionName", Type::Text).means(Meaning::EventName)]);
        setup.fields.names_choose_actions = true;
    }
    let has_action = job.transaction.as_ref().is_some_and(|sale| !sale["conversionAction"].is_null());
    let mut defaults = json!({});
    if let Some(transaction) = &job.transaction {
        defaults["transactionAttribute"] = transaction.clone();
    }
    if let Some(user) = &job.user {
        defaults["userAttribute"] = user.clone();
    }
    let account = Account::new(setup, list.access(developer_token.as_deref(), api_version.as_deref()))?;
    Sender::job(OfflineJob {
        actions: Actions::new(&job.actions, "offlineUserDataJobConfig.conversionActions", has_action),
        config: job,
        list: UserList::new(setup, KEY, account, list, ATTRIBUTES, defaults)?,
        for_list,
        batch: setup.batch,
        debug: setup.entry.common.debug,
        stamps: setup.stamps(),
    })
}

impl Encode for OfflineJob {
    fn capacity(&self) -> Capacity {
        Capacity { weight: 100_000, ..Capacity::default() }
    }

    fn prepare<'a>(&'a self, mut record: Object<'a>, place: Place) -> Result<Row, Refusal> {
        record.camel_keys();
        if record.at("transactionAttribute.conversionAction").is_none()
            && let Some(action) = self.actions.choose(record.text("conversionName").as_deref(), place)?
            && let Some(sale) = record.child("transactionAttribute")
        {
            sale.set("conversionAction", self.list.account.action(action).into());
        }
        let hint = record.at("transactionAttribute.conversionAction").map(|_| Hint::OwnConversionAction);
        let attributes = self.list.attributes(&mut record)?;
        let mut source = None;
        if !self.for_list {
            // Store sales alone take a source, and they take no mobile ids.
            let configured = self.config.identifier_source.as_deref().map(Json::from);
            source = record.take("userIdentifierSource").or(configured);
            record.take("mobileId");
        } else if !self.list.removes() {
            refuse_denied_consent(&attributes)?;
        }
        Ok(Row { hint, ..self.list.operation(&mut record, attributes, source.as_ref())? })
    }

    fn audience(&self) -> Option<&dyn Audience> {
        self.list.audience().filter(|_| self.for_list)
    }
}

/// A Customer Match job has one consent for all its members, and Google may ignore a member's own. A row that denies
/// has been left out by now, so this is the config's denial.
fn refuse_denied_consent(attributes: &Object<'_>) -> Result<(), Refusal> {
    let is_denied = |path: &&str| attributes.at(path).is_some_and(|consent| consent.display() == "DENIED");
    match ["consent.adUserData", "consent.adPersonalization"].into_iter().find(is_denied) {
        Some(path) => Err(Refusal::new(
            "CONSENT_DENIED",
            format!(
                "{path} is DENIED, and a job adds all its members under its own consent. Take that out of the config"
            ),
        )),
        None => Ok(()),
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Step {
    /// The records before this one are in the job.
    added: u32,
}

impl OfflineJob {
    /// The job's resource name and status. Its external id comes from the file, so a crash makes no second job.
    async fn find(&self, api: &mut Api<'_>, external_id: u64) -> Result<Value, Trouble> {
        let fields =
            "offline_user_data_job.resource_name, offline_user_data_job.status, offline_user_data_job.failure_reason";
        let query = format!(
            "SELECT {fields} FROM offline_user_data_job WHERE offline_user_data_job.external_id = {external_id}"
        );
        Ok(self.list.account.find(api, &query).await?["offlineUserDataJob"].clone())
    }

    /// `list` is the metadata of its user list; store sales have none.
    fn definition(&self, list: Option<Value>) -> Value {
        let mut job = json!({"type": self.config.kind});
        if let Some(list) = list {
            job["customerMatchUserListMetadata"] = list;
        } else {
            let metadata = self.config.store_sales.as_ref().or(self.config.store_sales_as_earlier.as_ref());
            job["storeSalesMetadata"] = metadata.cloned().unwrap_or_else(|| json!({}));
        }
        job
    }

    async fn create(&self, api: &mut Api<'_>, external_id: u64) -> Result<Value, Trouble> {
        let list = if self.for_list { Some(self.list.metadata(api).await?) } else { None };
        let mut job = self.definition(list);
        job["externalId"] = external_id.to_string().into();
        self.list.account.post(api, "/offlineUserDataJobs:create", &json!({"job": job})).await
    }

    /// `records` are those of the file that the rows are among.
    async fn post(
        &self,
        steps: &mut Steps<'_, '_>,
        step: &Step,
        job: &str,
        records: Range<u32>,
        rows: &[Row],
    ) -> Result<Reply, Trouble> {
        let envelope = json!({"enablePartialFailure": true, "validateOnly": self.debug});
        let route = self.list.account.route.join(&format!("{job}:addOperations"));
        let body = bytes::Bytes::from(Row::in_envelope(&envelope, "operations", rows));
        steps.call_for(step, records, || route.request(body.clone()), |reply| self.judge(reply, rows)).await
    }

    fn judge(&self, reply: &Reply, rows: &[Row]) -> Outcome {
        if !reply.is_success() {
            return judge_refusal(reply, rows, &self.list.defaults);
        }
        let body = reply.json().filter(Value::is_object);
        body.and_then(|body| judge_success(reply, &body, rows)).unwrap_or_else(|| reply.garbled().into())
    }

    /// Posts a batch. While Google refuses all of it for rows that it names, it goes again without those, so no
    /// verdict that is returned is `Again`.
    async fn post_without_named(
        &self,
        steps: &mut Steps<'_, '_>,
        step: &Step,
        job: &str,
        batch: &Gathered,
    ) -> Result<Outcome, Trouble> {
        let is_unsent = |verdict: &Verdict| matches!(verdict, Verdict::Again);
        let mut verdicts = vec![Verdict::Again; batch.rows.len()];
        let mut rows = Cow::Borrowed(&batch.rows[..]);
        let mut rounds = 0;
        loop {
            let reply = self.post(steps, step, job, batch.indices[0]..batch.next, &rows).await?;
            let latest = match self.judge(&reply, &rows) {
                Outcome::Accepted => vec![Verdict::Accepted; rows.len()],
                Outcome::Rows(latest) => latest,
                other => return Ok(other),
            };
            for (verdict, latest) in verdicts.iter_mut().filter(|verdict| is_unsent(verdict)).zip(latest) {
                match latest {
                    Verdict::Hold(reason) if !reply.is_success() => return Err(Trouble::Setup(reason)),
                    latest => *verdict = latest,
                }
            }
            let unsent = batch.rows.iter().zip(&verdicts).filter(|(_, verdict)| is_unsent(verdict));
            rows = unsent.map(|(row, _)| row.clone()).collect();
            rounds += 1;
            if rows.is_empty() {
                return Ok(Outcome::Rows(verdicts));
            }
            if rounds == MOST_ROUNDS {
                return Ok(by_status(&reply));
            }
        }
    }

    /// Returns the rows that Google Ads refuses, in order.
    async fn add(
        &self,
        steps: &mut Steps<'_, '_>,
        step: &Step,
        job: &str,
        batch: Gathered,
    ) -> Result<Vec<(u32, Refusal)>, Trouble> {
        let records = step.added..batch.next;
        let holds = std::mem::take(&mut steps.follows_a_hold).then_some(steps.task.processed_times as u32);
        let mut sifter = Sifter::new(batch, holds);
        while let Some(piece) = sifter.next_piece() {
            tokio::time::sleep(piece.wait).await;
            let outcome =
                self.post_without_named(steps, step, job, &piece.batch).await.unwrap_or_else(Outcome::Trouble);
            if let Err(trouble) = sifter.settle(piece, outcome) {
                if sifter.has_delivered_any() {
                    // The next turn adds the whole batch again.
                    steps.doubt_records(records);
                }
                return Err(trouble);
            }
        }
        Ok(sifter.into_refused())
    }
}

#[async_trait]
impl Job for OfflineJob {
    fn describe(&self) -> String {
        format!(
            "Create one {} job, add these operations to it, and run it",
            self.config.kind.as_deref().unwrap_or_default()
        )
    }

    fn encoder(&self) -> Option<&dyn Encode> {
        Some(self)
    }

    /// Rows are accepted once the job that holds them has been started. Google Ads then matches them, for hours.
    async fn run(&mut self, steps: &mut Steps<'_, '_>) -> Result<(), Trouble> {
        if self.for_list {
            self.list.report_figures(steps.api).await;
        }
        // A mirror's removals are a later task of the file, and a job of their own.
        let external_id = self.stamps.id((steps.task.id.number() << 32) + steps.round());
        let mut found = self.find(steps.api, external_id).await?;
        if found.is_null() {
            // What an earlier turn has added is in no job of this account.
            if steps.step::<Step>().added > 0 {
                steps.save(&Step::default()).await?;
            }
            found = self.create(steps.api, external_id).await?;
        }
        let id = found["resourceName"]
            .as_str()
            .and_then(|name| name.rsplit('/').next())
            .ok_or_else(|| Trouble::Down("Google Ads named no job".into()))?;
        let job = format!("/offlineUserDataJobs/{}", url_encode(id));
        let mut step = steps.step::<Step>();
        let is_open = |found: &Value| found["status"].as_str().is_none_or(|status| status == "PENDING");
        while is_open(&found)
            && let Some(batch) = steps.gather(self, step.added, self.batch).await?
        {
            let next = batch.next;
            let refused = self.add(steps, &step, &job, batch).await?;
            steps.fail(refused);
            step.added = next;
            steps.save(&step).await?;
        }
        if is_open(&found) && steps.has_open_records() {
            // A job that an earlier try has started may still show as pending, and refuses to be started again.
            let judge = |reply: &Reply| match by_status(reply) {
                Outcome::Refused(refusal) if refusal.code == "JOB_ALREADY_STARTED" => Outcome::Accepted,
                outcome => outcome,
            };
            let route = self.list.account.route.join(&format!("{job}:run"));
            steps.before_delivery().await?;
            let started = steps.api.look_up(|| route.json(&json!({"validateOnly": self.debug})), judge).await;
            steps.after_delivery(started)?;
            tokio::time::sleep(poll_wait(0)).await;
            found = self.find(steps.api, external_id).await?;
        }
        if found["status"] == "FAILED" {
            return Err(Trouble::Unusable("JOB_FAILED", format!("the offline job failed: {}", found["failureReason"])));
        }
        Ok(())
    }

    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let account = &self.list.account;
        account.require_access(api).await?;
        let mut list = None;
        if self.for_list {
            let Some(resource) = self.list.find(api).await? else {
                let not_proved =
                    "that the account may upload Customer Match data: a job cannot be validated without its list";
                return Ok(Proof::confirmed(self.list.describe_access(false), not_proved));
            };
            list = Some(self.list.metadata_of(resource));
        } else {
            let sale = self.config.transaction.clone().unwrap_or_default();
            for action in configured_actions(&sale["conversionAction"], &json!(self.config.actions)) {
                account.require_action(api, &action).await?;
            }
        }
        let route = account.route.join("/offlineUserDataJobs:create");
        let body = json!({"job": self.definition(list), "validateOnly": true});
        api.look_up_expecting(|| route.json(&body), by_status, Value::is_object).await?;
        Ok(Proof::confirmed(
            format!("account {} can be read, and Google validates such a job without creating it", account.customer),
            "that your rows are accepted and matched",
        ))
    }
}
