//! What Microsoft's replies mean. The body's codes decide, as its HTTP statuses are not documented.

use std::time::Duration;

use cuttle_sdk::http::Reply;
use cuttle_sdk::target::{Hint, Outcome, Refusal, Row, Trouble, Verdict};
use serde_json::Value;

const SETTINGS: &str = "`auth`, and `developerToken`, `customerId` and `accountId` in `msadsConfig`";
const INTERNAL: i64 = 0;
const UNKNOWN_GOAL: i64 = 5606;
const GOAL_TOO_NEW: i64 = 5615;

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn code_of(error: &Value) -> Option<i64> {
    error["Code"].as_i64().or_else(|| error["Code"].as_str()?.parse().ok())
}

/// For a call of any kind. No fault of the whole call is a row's.
pub(super) fn judge_call(reply: &Reply) -> Outcome {
    let body: Value = reply.json().unwrap_or_default();
    match list(&body["Errors"]).iter().chain(list(&body["OperationErrors"])).find_map(code_of) {
        Some(117) => {
            let wait = reply.retry_after().unwrap_or(Duration::from_secs(60));
            Trouble::Throttled(reply.explain("too many requests"), Some(wait)).into()
        }
        Some(105 | 106 | 109) => Trouble::Unauthorized(reply.explain(&format!("check {SETTINGS}"))).into(),
        Some(INTERNAL) => Trouble::Crashed(reply.explain("")).into(),
        Some(_) => Trouble::Setup(reply.explain(&format!("check {SETTINGS}"))).into(),
        None => reply.by_status(SETTINGS),
    }
}

/// `PartialErrors` names the rows that were not stored, and `BatchErrors` those for which the whole call was refused.
pub(super) fn judge_rows(rows: &[Row], reply: &Reply) -> Outcome {
    let body: Value = reply.json().unwrap_or_default();
    let naming = |errors: &[Value], rest: Verdict| {
        let named = |error: &Value| {
            let at = usize::try_from(error["Index"].as_u64()?).ok()?;
            Some((at, verdict(error, rows.get(at)?)))
        };
        Outcome::naming(rows.len(), errors.iter().map(named).collect::<Option<Vec<_>>>()?, rest)
    };
    match (judge_call(reply), body.get("PartialErrors")) {
        (Outcome::Accepted, Some(Value::Null)) => Outcome::Accepted,
        (Outcome::Accepted, Some(Value::Array(errors))) if errors.is_empty() => Outcome::Accepted,
        (Outcome::Accepted, Some(Value::Array(errors))) => {
            naming(errors, Verdict::Accepted).unwrap_or_else(|| Outcome::PartlyRefused(refusal(&errors[0])))
        }
        (Outcome::Accepted, _) => reply.garbled().into(),
        (outcome, _) => naming(list(&body["BatchErrors"]), Verdict::Again).unwrap_or(outcome),
    }
}

fn refusal(error: &Value) -> Refusal {
    let code = error["ErrorCode"].as_str().map_or_else(|| format!("MSADS_{}", error["Code"]), str::to_owned);
    let message = error["Message"].as_str().unwrap_or(&code).to_owned();
    Refusal::new(code, message)
}

fn verdict(error: &Value, row: &Row) -> Verdict {
    match code_of(error) {
        Some(INTERNAL) => Verdict::Retry(refusal(error)),
        Some(GOAL_TOO_NEW) => Verdict::Later(Duration::from_secs(2 * 3600), refusal(error)),
        Some(UNKNOWN_GOAL) if row.hint != Some(Hint::OwnConversionAction) => Verdict::Hold(
            "the account has no such goal: check `ConversionName` and `conversionGoals` in `msadsConfig`".into(),
        ),
        _ => Verdict::Failed(refusal(error)),
    }
}
