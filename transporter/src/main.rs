use std::sync::Arc;

use cuttle_shared::Service;
use cuttle_transporter::Transporter;

fn main() -> std::process::ExitCode {
    Service {
        name: "cuttle-transporter",
        about: "Forwards one slice for each free slot of a lane, and sweeps on each tick",
        handler: |chain, _| Arc::new(Transporter::new(chain)),
        call: None,
        routes: |_, _| Default::default(),
    }
    .main()
}
