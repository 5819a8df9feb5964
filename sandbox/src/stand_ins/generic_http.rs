//! Any path under `/http` takes a JSON object or an array of them.

use serde_json::{Value, json};

use super::{Desk, StandIn};
use crate::call::{Answer, Call};

pub(super) const HTTP: StandIn = StandIn {
    api: "HTTP",
    serves: |call| call.path.starts_with("/http") || call.path == "/hook",
    carries_records: |_| true,
    answer,
    ..StandIn::BASE
};

fn answer(call: &Call, desk: &mut Desk<'_>) -> Answer {
    let rows = match call.json() {
        Value::Array(rows) => rows,
        row => vec![row],
    };
    if rows.iter().any(|row| !row.is_object() || desk.refuses(row)) {
        return Answer::json(422, json!({"message": "A record is not valid."}));
    }
    Answer::json(200, json!({"received": rows.len()})).storing(rows)
}
