use std::sync::Arc;

use cuttle_extractor::Extractor;
use cuttle_shared::{Chain, Options, Service};

fn main() -> std::process::ExitCode {
    Service {
        name: "cuttle-extractor",
        about: "Pulls the sources that are due on each tick, and on Drive's notifications",
        handler: |chain, options| Arc::new(Extractor::new(chain, options.project.clone())),
        call: None,
        routes,
    }
    .main()
}

/// A service that is open to Drive's notifications is open to anyone, so the back-fill is there only when asked for.
fn routes(chain: Chain, options: &Options) -> axum::Router {
    let extractor = Extractor::new(chain, options.project.clone());
    match std::env::var("CUTTLE_BACKFILL_ROUTE").as_deref() {
        Ok("true") => extractor.routes().merge(extractor.back_fill_route()),
        _ => extractor.routes(),
    }
}
