//! A back-fill by a call. Whoever serves it must have the caller authenticated first, as Cloud Run does.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Json, Router};
use bytes::Bytes;
use cuttle_shared::Error;
use cuttle_shared::alerts::without_quotes;
use serde_json::{Value, json};

use crate::backfill::BackFill;
use crate::extractor::Extractor;

/// For a run that is going on. Cloud Run ends the call after ten minutes.
const WAIT: Duration = Duration::from_secs(60);

impl Extractor {
    /// `POST /backfill`. It checks no credentials itself.
    pub fn back_fill_route(&self) -> Router {
        Router::new().route("/backfill", axum::routing::post(answer)).with_state(self.clone())
    }
}

/// Once a file may have been made, the status is none that a scheduler would try again.
async fn answer(State(extractor): State<Extractor>, body: Bytes) -> (StatusCode, Json<Value>) {
    let refuse = |status, why: String| (status, Json(json!({"error": why})));
    let asked: BackFill = match serde_json::from_slice(&body) {
        Ok(asked) => asked,
        Err(error) => {
            let why =
                format!("the body must be JSON with source, from and until as text, and may have tenants: {error}");
            return refuse(StatusCode::BAD_REQUEST, why);
        }
    };
    match extractor.back_fill(&asked, WAIT).await {
        Ok(pulled) => {
            let status = if pulled.errors.is_empty() { StatusCode::OK } else { StatusCode::FAILED_DEPENDENCY };
            let ids: Vec<_> = pulled.files.iter().map(|file| &file.id).collect();
            let errors: Vec<_> = pulled.errors.iter().map(|error| without_quotes(error)).collect();
            (status, Json(json!({"fileIds": ids, "errors": errors, "warnings": pulled.warnings})))
        }
        Err(Error::Invalid(why) | Error::Missing(why)) => refuse(StatusCode::BAD_REQUEST, why),
        Err(Error::Unavailable(why)) => refuse(StatusCode::SERVICE_UNAVAILABLE, why),
    }
}
