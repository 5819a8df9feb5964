use std::sync::Arc;

use cuttle_initiator::{Initiator, call};
use cuttle_shared::Service;

fn main() -> std::process::ExitCode {
    Service {
        name: "cuttle-initiator",
        about: "Takes each file dropped in the bucket, and cuts it into slices",
        handler: |chain, _| Arc::new(Initiator::new(chain)),
        call: Some(|chain, body| Box::pin(async move { call(&chain, &body).await })),
        routes: |_, _| Default::default(),
    }
    .main()
}
