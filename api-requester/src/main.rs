use std::sync::Arc;

use cuttle_api_requester::ApiRequester;
use cuttle_shared::Service;

/// With one record a request, the system's allocator takes a tenth of the time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
