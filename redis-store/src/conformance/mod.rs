//! The cases that every [`Store`](crate::Store) must pass. [`conformance!`](crate::conformance!) makes a test of each.

mod records;
mod routes;

use std::time::Duration;

#[doc(hidden)]
pub use self::{records::*, routes::*};

/// Only a failing case waits this long. Whatever a case stores is gone after it.
const LONG: Duration = Duration::from_secs(120);
/// The life of what a case waits to see expire.
const SHORT: Duration = Duration::from_millis(300);

/// Makes a module with one test for each case.
///
/// The second argument is a future, evaluated for each test, of an `Arc<dyn Store>` that shares nothing with other
/// tests, and of any value, which is dropped when the test ends.
///
/// ```ignore
/// nexxus_redis_store::conformance!(mine, async { (MyStore::connect().await, ()) });
/// ```
#[macro_export]
macro_rules! conformance {
    ($module:ident, $open:expr) => {
        $crate::conformance!(@cases $module, $open,
            a_reader_gets_only_what_changed,
            a_step_from_the_wrong_stamp_changes_nothing,
            a_fresh_start_drops_only_that_nodes_routes,
            routes_expire_unless_renewed,
            a_reader_far_behind_or_lost_still_catches_up,
            readers_follow_random_steps,
            presence_is_kept_for_each_connection,
            presence_expires_unless_renewed,
            members_are_listed_until_they_leave_or_expire,
            a_queued_receipt_never_replaces_another,
            receipts_are_kept_in_bulk,
            an_expired_receipt_does_not_turn_queued_again,
            counters_add_up_and_end
        );
    };
    (@cases $module:ident, $open:expr, $($case:ident),+) => {
        mod $module {
            #[allow(unused_imports)]
            use super::*;
            $(#[test]
            fn $case() {
                $crate::conformance::run(async {
                    let (store, _held) = $open.await;
                    $crate::conformance::$case(&*store).await;
                });
            })+
        }
    };
}

#[doc(hidden)]
pub fn run(case: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(LONG, case).await }).expect("the case ends in time");
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    while !holds().await {
        tokio::time::sleep(SHORT / 10).await;
    }
}
