//! What LinkedIn's replies mean. One bad row has it refuse the whole request, and it names rows only in prose.

use std::sync::LazyLock;

use cuttle_sdk::http::Reply;
use cuttle_sdk::target::{Outcome, Refusal, Verdict};
use regex::Regex;
use serde_json::Value;

pub(super) const SETTINGS: &str =
    "`auth`, `apiVersion`, and `conversionRuleId` and `conversionRules` in `linkedinConfig`";

/// Each begins what is said of one row.
static ONE_ROW: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"(?:\bIndex|batchIndex)"?\s*[:=]\s*(\d+)"#).ok());
static SEVERAL_ROWS: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"indices:? \[([\d, ]+)\]").ok());

pub(super) fn judge(rows: usize, reply: &Reply) -> Outcome {
    let body: Value = reply.json().unwrap_or_default();
    match reply.by_status(SETTINGS) {
        Outcome::Accepted => {
            let verdicts = body["elements"].as_array().and_then(|elements| elements.iter().map(verdict).collect());
            verdicts.map_or_else(|| reply.garbled().into(), Outcome::Rows)
        }
        Outcome::Refused(refusal) => judge_refusal(rows, reply, &refusal).unwrap_or(Outcome::Refused(refusal)),
        outcome => outcome,
    }
}

fn verdict(element: &Value) -> Option<Verdict> {
    let status = element["status"].as_u64()?;
    let message = element["error"]["message"].as_str().unwrap_or("LinkedIn gives no reason");
    let refusal = Refusal::new(format!("HTTP_{status}"), message);
    Some(match status {
        200..=299 => Verdict::Accepted,
        429 | 500.. => Verdict::Retry(refusal),
        _ => Verdict::Failed(refusal),
    })
}

/// `None` if no row of the request is named.
fn judge_refusal(rows: usize, reply: &Reply, whole: &Refusal) -> Option<Outcome> {
    let words = reply.words();
    let failed = |message: &str| Verdict::Failed(Refusal::new(whole.code.clone(), message.trim()));
    if let Some(found) = SEVERAL_ROWS.as_ref()?.captures(&words) {
        // Every rule comes from the config. Only the words tell a wrong one from a fault of those rows.
        let is_about_the_rule = ["method", "rule"].iter().any(|word| words.to_lowercase().contains(word));
        let verdict = if is_about_the_rule {
            Verdict::Hold(reply.explain(&format!("check {SETTINGS}")))
        } else {
            Verdict::Failed(whole.clone())
        };
        let named = found[1].split(',').filter_map(|row| Some((row.trim().parse().ok()?, verdict.clone())));
        return Outcome::naming(rows, named, Verdict::Again);
    }
    // A message may echo a row's values, so each row gets only its own part.
    let starts: Vec<_> = ONE_ROW.as_ref()?.captures_iter(&words).collect();
    let mut named = Vec::new();
    for (at, start) in starts.iter().enumerate() {
        let from = if starts.len() == 1 { 0 } else { start.get(0)?.start() };
        let to = starts.get(at + 1).and_then(|next| next.get(0)).map_or(words.len(), |next| next.start());
        named.push((start[1].parse().ok()?, failed(&words[from..to])));
    }
    Outcome::naming(rows, named, Verdict::Again)
}
