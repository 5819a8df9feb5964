//! Where alerts go: `/alerts/slack` wants a `text`, `/alerts/teams` an Adaptive Card, and any other path JSON.

use super::StandIn;
use crate::call::Answer;

pub(super) const ALERTS: StandIn = StandIn {
    api: "ALERTS",
    serves: |call| call.path.starts_with("/alerts/"),
    answer: |call, _| {
        let body = call.json();
        let card = &body["attachments"][0];
        let valid = match call.parts(1)[0] {
            "slack" => body["text"].is_string(),
            "teams" => {
                card["contentType"] == "application/vnd.microsoft.card.adaptive"
                    && card["content"]["type"] == "AdaptiveCard"
            }
            _ => body.is_object(),
        };
        if valid { Answer::text("ok".into()).storing(vec![body]) } else { Answer::empty(400) }
    },
    ..StandIn::BASE
};
