//! Sending the alerts that are due. A webhook that is down costs only its own alerts some time.

use std::collections::BTreeSet;
use std::time::Duration;

use cuttle_api_client::client::{Call, CallError, CallSpec, Kind, Meaning, Reply, optional, required};
use cuttle_api_client::connection_test::Proof;
use cuttle_api_client::connector::Connector;
use cuttle_shared::alerts::without_quotes;
use cuttle_shared::metrics::METRICS;
use cuttle_shared::model::{Alert, Event, Incident, Setting, Webhook};
use cuttle_shared::ports::{Index, Query};
use cuttle_shared::{Chain, Result, Time};
use futures::FutureExt;
use serde_json::{Value, json};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::send::engine::GRACE;

const EVENTS: &[&str] =
    &["unusable", "failing", "held", "empty", "low", "silent", "success", "pullFailed", "stale", "slow", "afterDone"];

pub(crate) const WEBHOOK: CallSpec = CallSpec::new(
    &[
        required("kind", Kind::OneOf(&["webhook", "slack", "teams"]))
            .about("The form of the message: plain JSON, Slack's, or an Adaptive Card for Teams."),
        required("url", Kind::Url).about("Where alerts are posted."),
        optional("headers", Kind::Headers).about("Headers to send with each alert."),
        optional("on", Kind::List(&Kind::OneOf(EVENTS))).about("Limits the webhook to these events."),
        optional("success", Kind::Flag).about("Also tell of each file that is delivered. Off by default."),
        optional("only", Kind::List(&Kind::Fixed)).about("Limits the webhook to these APIs, configs or sources."),
        optional("failedShare", Kind::Number)
            .about("Alert when more than this share of a file's records failed. 0.01 by default."),
        optional("lowShare", Kind::Number)
            .about("Alert when a file has less than this share of its config's recent median. 0.25 by default."),
        optional("heldMinutes", Kind::Number)
            .about("Alert when sending has been held for this many minutes. 5 by default."),
        optional("expect", Kind::Map(&Kind::Number))
            .about("For each API.config, the hours without a file after which to alert."),
    ],
    1.0,
    None,
    10,
);

/// Longer than a call with all its tries can take.
const IN_HAND: Duration = Duration::from_secs(600);
const GIVE_UP_AFTER: Duration = Duration::from_secs(3 * 86_400);

/// At a stop, the alert in hand is settled first. Dropped, it would wait out `IN_HAND`.
pub(crate) async fn send_alerts(connector: &Connector, stop: &CancellationToken) -> Result<()> {
    let due: Vec<Alert> = connector
        .chain
        .store
        .list(Query::by(Index::Due, 200).to(connector.chain.now() + Duration::from_micros(1)))
        .await?;
    let Some(setting) = connector.chain.store.get::<Setting>("alerts").await?.filter(|_| !due.is_empty()) else {
        return Ok(());
    };
    let webhooks: Vec<Webhook> = serde_json::from_str(&setting.json).unwrap_or_default();
    let each = due.iter().map(|alert| alert.webhook.as_str()).collect::<BTreeSet<_>>().into_iter().map(|id| {
        let webhook = webhooks.iter().enumerate().find(|(_, webhook)| webhook.id == id);
        let alerts = due.iter().filter(|alert| alert.webhook == id).collect();
        send_all(connector, webhook, setting.folder.as_deref(), alerts, stop)
    });
    futures::future::join_all(each.collect::<Vec<_>>()).await.into_iter().collect()
}

/// The alerts of a webhook that the config no longer has are dropped.
async fn send_all(
    connector: &Connector,
    webhook: Option<(usize, &Webhook)>,
    folder: Option<&str>,
    alerts: Vec<&Alert>,
    stop: &CancellationToken,
) -> Result<()> {
    let chain = &connector.chain;
    // Once the webhook has failed, its other alerts wait without a try.
    let mut fault: Option<CallError> = None;
    for listed in alerts {
        if stop.is_cancelled() {
            break;
        }
        let take = |alert: &mut Alert| alert.due_at.replace(chain.now() + IN_HAND) == listed.due_at;
        if chain.store.update(&listed.id, take).await?.is_none() {
            continue;
        }
        let mut done = webhook.is_none();
        if let Some((at, webhook)) = webhook.filter(|_| fault.is_none()) {
            let sent = try_once(connector, &format!("alerts.{at}"), webhook, folder, listed, stop).await;
            done = sent.is_ok();
            fault = sent.err();
        }
        settle(chain, listed, done, fault.as_ref()).await?;
    }
    Ok(())
}

/// Posts an alert, and counts the outcome. A stop leaves the answer a little time to come.
async fn try_once(
    connector: &Connector,
    path: &str,
    webhook: &Webhook,
    folder: Option<&str>,
    alert: &Alert,
    stop: &CancellationToken,
) -> Result<(), CallError> {
    let sent = tokio::select! {
        sent = post(connector, path, webhook, folder, alert) => sent,
        () = stop.cancelled().then(|()| sleep(GRACE)) => {
            Err("Cuttle was stopped before the answer came".to_owned().into())
        }
    };
    METRICS.alerts.of(&[("outcome", if sent.is_ok() { "sent" } else { "failed" })]).inc();
    if let Err(fault) = &sent {
        tracing::warn!("an alert will be tried again: {}", without_quotes(&fault.reason));
    }
    sent
}

/// Finishes an alert that is `done` or too old. Any other is due again when the `fault` allows.
async fn settle(chain: &Chain, listed: &Alert, done: bool, fault: Option<&CallError>) -> Result<()> {
    let now = chain.now();
    let age = now.since(listed.created_at);
    let is_finished = done || age > GIVE_UP_AFTER;
    let change = |alert: &mut Alert| {
        alert.finished_time = is_finished.then_some(now);
        alert.due_at = fault.filter(|_| !is_finished).map(|fault| now + fault.next_try(age));
        true
    };
    chain.store.update(&listed.id, change).await?;
    Ok(())
}

async fn post(
    connector: &Connector,
    path: &str,
    webhook: &Webhook,
    folder: Option<&str>,
    alert: &Alert,
) -> Result<(), CallError> {
    let mut line = connector.resolve(&WEBHOOK, path, &webhook.entry, folder, Default::default()).await?;
    let mut client = line.client().await?;
    let body = message(client.entry()["kind"].as_str().unwrap_or_default(), alert);
    client.call(&posting(client.entry(), &body), |_| Meaning::ByStatus).await.map(drop)
}

fn posting(entry: &Value, body: &Value) -> Call {
    Call { method: http::Method::POST, body: Some(body.to_string()), once: true, ..Call::of_entry(entry) }
}

/// A webhook's connection test. People read what is posted, so nothing is unless it `posts`.
pub(crate) async fn test(
    connector: Connector,
    path: String,
    entry: Value,
    folder: Option<String>,
    posts: bool,
) -> Result<Proof, CallError> {
    let mut line = connector.resolve(&WEBHOOK, &path, &entry, folder.as_deref(), Default::default()).await?;
    let mut client = line.client_for_test().await?;
    let kind = client.entry()["kind"].as_str().unwrap_or_default();
    let call = posting(client.entry(), &test_message(kind, connector.chain.now()));
    let proof = if posts {
        let reply = client.call(&call, |_| Meaning::ByStatus).await?;
        if is_error_in_disguise(&reply) {
            let reason = format!("the server answered HTTP {}, but not as a webhook does: check `url`.", reply.status);
            return Err(client.quote(&reason, &reply.words()).into());
        }
        Proof::confirmed("the webhook takes a test message", "that it arrives where people read it: look there")
    } else {
        let not_proved = "that the webhook exists. Only a message shows that: add --post-alerts to send one";
        Proof::unconfirmed(client.reach(&call.url).await?, not_proved)
    };
    Ok(client.complete_proof(proof))
}

/// Slack answers a wrong address with a web page, and Teams reports a failed delivery as text, both with a 200.
fn is_error_in_disguise(reply: &Reply) -> bool {
    let body: Value = reply.json().unwrap_or_default();
    let text = String::from_utf8_lossy(&reply.body);
    let has_error = !matches!(body["error"], Value::Null | Value::Bool(false)) && body["error"] != "";
    has_error
        || body["ok"] == false
        || body["success"] == false
        || text.trim_start().starts_with('<')
        || text.contains("delivery failed")
}

fn test_message(kind: &str, now: Time) -> Value {
    let incident = Incident {
        event: Event::Success,
        subject: None,
        file_id: None,
        what: "This is a test of this alert.".into(),
        remedy: "Nothing is wrong. Someone ran `cuttle check --connect --post-alerts`.".into(),
    };
    let id = format!("test-{}", now.micros());
    let alert = Alert { id, webhook: String::new(), incident, created_at: now, due_at: None, finished_time: None };
    let mut body = message(kind, &alert);
    // A program that listens must not take it for a delivered file.
    if let Some(event) = body.get_mut("event") {
        *event = "test".into();
    }
    body
}

/// A file's name must not become a mention or a link.
fn message(kind: &str, alert: &Alert) -> Value {
    let Incident { event, subject, file_id, what, remedy } = &alert.incident;
    let text = format!("Cuttle: {what}\n{remedy}");
    match kind {
        "slack" => {
            json!({"text": text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"), "mrkdwn": false})
        }
        "teams" => {
            let block = |text: &str, weight: &str| json!({"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text, "weight": weight}]});
            let card = json!({"type": "AdaptiveCard", "version": "1.4", "body": [block(&format!("Cuttle: {what}"), "bolder"), block(remedy, "default")]});
            json!({"type": "message", "attachments": [{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}]})
        }
        _ => {
            json!({"id": alert.id, "event": event, "subject": subject, "fileId": file_id, "what": what, "remedy": remedy, "time": alert.created_at, "text": text})
        }
    }
}
