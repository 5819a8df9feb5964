//! Logs as Cloud Logging reads them: one JSON object a line, with `severity`, `message` and the ids of the spans.

use std::io::Write;

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

/// `CUTTLE_LOG` can widen or narrow it, as in `cuttle=debug`.
pub fn filter(default: &str) -> EnvFilter {
    EnvFilter::try_from_env("CUTTLE_LOG").unwrap_or_else(|_| default.into())
}

/// A panic's message may quote a record, so only its place is logged, unless `RUST_BACKTRACE` asks for more.
pub fn log_panics() {
    if std::env::var_os("RUST_BACKTRACE").is_none_or(|asked| asked == "0") {
        std::panic::set_hook(Box::new(|panic| {
            tracing::error!("panicked at {}", panic.location().map(ToString::to_string).unwrap_or_default());
        }));
    }
}

pub(crate) fn start_json() {
    log_panics();
    tracing_subscriber::registry().with(filter("error,cuttle=info")).with(JsonLines).init();
}

struct JsonLines;

#[derive(Clone, Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.0.insert(field.name().into(), format!("{value:?}").into());
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for JsonLines {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let severity = match *event.metadata().level() {
            Level::ERROR => "ERROR",
            Level::WARN => "WARNING",
            Level::INFO => "INFO",
            _ => "DEBUG",
        };
        let mut line = Fields::default();
        line.0
            .extend([("severity".into(), severity.into()), ("time".into(), jiff::Timestamp::now().to_string().into())]);
        event.record(&mut line);
        for span in context.event_scope(event).into_iter().flatten() {
            line.0.extend(span.extensions().get::<Fields>().cloned().unwrap_or_default().0);
        }
        let _ = std::io::stderr().write_all(format!("{}\n", Value::Object(line.0)).as_bytes());
    }
}
