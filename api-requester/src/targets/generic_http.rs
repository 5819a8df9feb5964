//! Any API that takes JSON: each record as an object, or several as an array.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::config::schema::{Kind, optional, required};
use crate::http::{Reply, Request, Route};
use crate::json::Object;
use crate::target::{Outcome, Place, Refusal, Row, Sender, Setup, Spec, Target};

pub(super) const SPEC: Spec = Spec {
    code: "HTTP",
    title: "Any HTTP API",
    keys: &[required("url", Kind::Url), optional("headers", Kind::Headers)],
    qps: (10.0, None),
    example: (
        r#"{"url": "https://api.example.com/hook", "headers": {"Authorization": "Bearer ${env:API_TOKEN}"}, "qps": 10}"#,
        r#"{"id":"A-1001","status":"won","amount":49.9}
{"id":"A-1002","status":"lost","amount":0}
"#,
    ),
    build,
    ..Spec::BASE
};

#[derive(Deserialize)]
struct Config {
    url: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

struct Http {
    route: Route,
    as_array: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let config: Config = setup.entry.typed()?;
    let route = config.headers.iter().fold(setup.route(&config.url)?, |route, (name, value)| route.header(name, value));
    // A tag that lowers the batch to one must not change the shape that the API expects.
    let as_array = setup.batch > 1 || setup.entry.profile().batch(None) > 1;
    Sender::records(Http { route, as_array })
}

impl Target for Http {
    fn prepare<'a>(&'a self, record: Object<'a>, _: Place) -> Result<Row, Refusal> {
        Ok(Row::new(record.to_vec()))
    }

    fn request(&self, rows: &[Row]) -> Request {
        let (before, after): (&[u8], &[u8]) = if self.as_array { (b"[", b"]") } else { (b"", b"") };
        self.route.request(Row::join(before, rows, b',', after))
    }

    fn judge(&self, _: &[Row], reply: &Reply) -> Outcome {
        reply.by_status("`url`, `headers` and `auth`")
    }
}
