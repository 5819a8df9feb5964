//! The leases on a source's run and on an `after` call, when the wall clock has been set back.
//!
//! Such a lease seems to last far longer than it was taken for. Whoever sees that cuts it to its length: a holder that
//! is alive renews it as ever, and that of a dead one runs out. Nothing is kept in memory, so this also works in a
//! process that lives for one tick.

use std::time::Duration;

use cuttle_shared::{Chain, Time};

/// Cuts a lease that `ends` later than one of its `length` can. Returns whether it did.
pub(crate) fn cut_if_overlong(chain: &Chain, ends: &mut Time, length: Option<Duration>) -> bool {
    let latest = chain.now() + length.unwrap_or(chain.settings.lease);
    let is_overlong = *ends > latest + chain.settings.skew();
    if is_overlong {
        *ends = latest;
    }
    is_overlong
}
