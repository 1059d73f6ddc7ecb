//! The cases that every [`MessageQueue`](crate::MessageQueue) must pass.
//! [`conformance!`](crate::conformance!) makes a test of each.

mod inboxes;
mod work_queues;

use std::time::Duration;

use nexxus_core::message::Message;

#[doc(hidden)]
pub use self::{inboxes::*, work_queues::*};

/// The work queues that the cases use, for an adapter's tests to remove afterwards.
pub const QUEUES: [&str; 2] = ["first.0", "second-queue.1"];

/// Only a failing case waits this long.
const DEADLINE: Duration = Duration::from_secs(180);
/// How long a case watches for what must not happen.
const QUIET: Duration = Duration::from_millis(400);

/// Makes a module with one test for each case.
///
/// The second argument is a future, evaluated for each test, of an `Arc<dyn MessageQueue>` that shares nothing with
/// other tests, and of any value, which is dropped when the test ends.
///
/// ```ignore
/// nexxus_message_queue::conformance!(mine, async { (MyQueue::connect().await, ()) });
/// ```
#[macro_export]
macro_rules! conformance {
    ($module:ident, $open:expr) => {
        $crate::conformance!(@cases $module, $open,
            messages_come_in_order_and_queues_are_apart,
            a_batch_stops_at_its_item_limit,
            unacknowledged_messages_come_back_first,
            many_hand_overs_lose_and_reorder_nothing,
            only_one_consumer_holds_a_queue,
            a_dropped_wait_loses_nothing,
            concurrent_publishers_each_keep_their_order,
            a_long_message_arrives_whole_and_in_order,
            a_confirmed_write_is_acknowledged_or_comes_back,
            a_full_queue_refuses_and_keeps_what_it_took,
            mail_reaches_only_its_node_in_order,
            a_broadcast_reaches_every_inbox_in_order_with_other_mail,
            mail_for_a_node_that_is_gone_is_dropped,
            a_dropped_wait_for_mail_loses_nothing,
            an_inbox_never_loses_mail_silently
        );
    };
    (@cases $module:ident, $open:expr, $($case:ident),+) => {
        mod $module {
            #[allow(unused_imports)]
            use super::*;
            $(#[test]
            fn $case() {
                $crate::conformance::run(async {
                    let (queue, _held) = $open.await;
                    $crate::conformance::$case(&*queue).await;
                });
            })+
        }
    };
}

#[doc(hidden)]
pub fn run(case: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(DEADLINE, case).await }).expect("the case ends in time");
}

fn probe(number: usize) -> Message {
    Message::Probe(number.to_string())
}

/// A probe of a little over a megabyte.
fn heavy_probe(number: usize) -> Message {
    Message::Probe(format!("{number} {}", "x".repeat(1 << 20)))
}

fn number(message: &Message) -> usize {
    let Message::Probe(text) = message else { panic!("expected a probe") };
    text.split(' ').next().and_then(|number| number.parse().ok()).expect("a probe starts with its number")
}

fn up_to(end: usize) -> Vec<usize> {
    (0..end).collect()
}

/// Polls `wait` for up to `millis`, then drops it.
async fn briefly<T>(millis: usize, wait: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(Duration::from_millis(millis as u64), wait).await.ok()
}
