use std::sync::Arc;

use cuttle_api_requester::ApiRequester;
use cuttle_shared::Service;

fn main() -> std::process::ExitCode {
    Service {
        name: "cuttle-api-requester",
        about: "Sends each forwarded slice to its target, at its lane's pace",
        handler: |chain, options| Arc::new(ApiRequester::new(chain, options.project.clone())),
        call: None,
        routes: |_, _| Default::default(),
    }
    .main()
}
