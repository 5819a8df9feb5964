use std::sync::Arc;

use cuttle_extractor::Extractor;
use cuttle_shared::Service;

fn main() -> std::process::ExitCode {
    Service {
        name: "cuttle-extractor",
        about: "Pulls the sources that are due on each tick, and on Drive's notifications",
        handler: |chain, options| Arc::new(Extractor::new(chain, options.project.clone())),
        call: None,
        routes: |chain, options| Extractor::new(chain, options.project.clone()).routes(),
    }
    .main()
}
