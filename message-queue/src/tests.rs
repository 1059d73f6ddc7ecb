//! The suite on each built-in adapter, and what only one of them does.

use std::sync::Arc;

use nexxus_core::message::{Fence, Message};

use crate::{Error, MessageQueue, connect, open_local};

async fn local() -> (Arc<dyn MessageQueue>, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (open_local(&folder.path().join("queue")).await.unwrap(), folder)
}

crate::conformance!(in_process, local());
#[cfg(feature = "rabbitmq")]
crate::conformance!(rabbitmq, brokers::open("NEXXUS_TEST_RABBITMQ_URL"));
#[cfg(feature = "redis")]
crate::conformance!(redis_streams, brokers::open("NEXXUS_TEST_REDIS_STREAMS_URL"));
#[cfg(feature = "redis")]
crate::conformance!(redis_streams_cluster, brokers::open("NEXXUS_TEST_REDIS_CLUSTER_URL"));

#[cfg(any(feature = "rabbitmq", feature = "redis"))]
mod brokers {
    use super::*;
    use crate::conformance::{QUEUES, run};

    /// Dropping it removes its work queues.
    pub struct Namespace {
        url: String,
        name: String,
    }

    pub async fn open(variable: &str) -> (Arc<dyn MessageQueue>, Namespace) {
        let url =
            std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run scripts/test"));
        let name = format!("q{:x}", fastrand::u64(..));
        (connect(&url, &name).await.unwrap(), Namespace { url, name })
    }

    impl Namespace {
        async fn remove(&self, queue: &str) {
            #[cfg(feature = "rabbitmq")]
            if self.url.starts_with("amqp") {
                self.channel().await.queue_delete(self.queue(queue), Default::default()).await.unwrap();
            }
            #[cfg(feature = "redis")]
            if self.url.starts_with("redis") {
                let stream = self.stream(queue);
                self.command(redis::cmd("UNLINK").arg(&stream).arg(format!("{stream}:bytes"))).await;
            }
        }

        #[cfg(feature = "rabbitmq")]
        async fn channel(&self) -> lapin::Channel {
            let connection = lapin::Connection::connect(&self.url, Default::default()).await.unwrap();
            connection.create_channel().await.unwrap()
        }

        #[cfg(feature = "rabbitmq")]
        fn queue(&self, queue: &str) -> lapin::types::ShortString {
            format!("{}.{queue}", self.name).into()
        }

        #[cfg(feature = "redis")]
        async fn command(&self, command: &redis::Cmd) {
            let link = nexxus_connections::RedisLink::open(&self.url).await.unwrap().unwrap();
            link.query::<()>(command).await.unwrap();
        }

        #[cfg(feature = "redis")]
        fn stream(&self, queue: &str) -> String {
            format!("{}:1:queue:{{{queue}}}", self.name)
        }
    }

    impl Drop for Namespace {
        fn drop(&mut self) {
            // The test's own runtime cannot be blocked on.
            std::thread::scope(|scope| {
                for queue in QUEUES {
                    let this = &*self;
                    scope.spawn(move || run(this.remove(queue)));
                }
            });
        }
    }

    async fn assert_junk_is_handed_over(queue: &dyn MessageQueue) {
        let mut consumer = queue.consume(QUEUES[0]).await.unwrap();
        let junk = consumer.next(1).await.unwrap().messages.remove(0).unwrap_err();
        assert_eq!(junk.bytes, b"junk");
        consumer.ack().await.unwrap();
        queue.publish(QUEUES[0], probe("next")).await.unwrap();
        assert_eq!(consumer.next(1).await.unwrap().messages, [Ok(probe("next"))]);
    }

    #[cfg(feature = "rabbitmq")]
    #[test]
    fn rabbitmq_hands_over_junk_and_makes_a_deleted_queue_again() {
        run(async {
            let (queue, namespace) = open("NEXXUS_TEST_RABBITMQ_URL").await;
            queue.depth(QUEUES[0]).await.unwrap();
            let (channel, name) = (namespace.channel().await, namespace.queue(QUEUES[0]));
            channel
                .basic_publish("".into(), name, Default::default(), b"junk", Default::default())
                .await
                .unwrap();
            assert_junk_is_handed_over(&*queue).await;

            let mut consumer = queue.consume(QUEUES[1]).await.unwrap();
            queue.publish(QUEUES[1], probe("before")).await.unwrap();
            consumer.next(1).await.unwrap();
            namespace.remove(QUEUES[1]).await;
            assert!(consumer.next(1).await.is_err());
            queue.publish(QUEUES[1], probe("after")).await.unwrap();
            assert_eq!(queue.depth(QUEUES[1]).await.unwrap(), 1);
        });
    }

    #[cfg(feature = "redis")]
    #[test]
    fn streams_hand_over_junk_and_refuse_a_holder_whose_lease_is_gone() {
        run(async {
            let (queue, namespace) = open("NEXXUS_TEST_REDIS_STREAMS_URL").await;
            namespace.command(redis::cmd("XADD").arg((namespace.stream(QUEUES[0]), "*", "m", "junk"))).await;
            assert_junk_is_handed_over(&*queue).await;

            queue.publish(QUEUES[1], probe("kept")).await.unwrap();
            let mut late = queue.consume(QUEUES[1]).await.unwrap();
            late.next(1).await.unwrap();
            namespace.command(redis::cmd("DEL").arg(namespace.stream(QUEUES[1]) + ":holder")).await;
            assert!(late.verify().await.is_err() && late.ack().await.is_err());
            let batch = queue.consume(QUEUES[1]).await.unwrap().next(1).await.unwrap();
            assert_eq!(batch.messages, [Ok(probe("kept"))]);
        });
    }

    #[cfg(feature = "redis")]
    #[test]
    fn a_released_stream_is_free_though_its_process_ends_at_once() {
        run(async {
            let (queue, namespace) = open("NEXXUS_TEST_REDIS_STREAMS_URL").await;
            let mut redis = redis::Client::open(&*namespace.url).unwrap().get_connection().unwrap();
            let holder = namespace.stream(QUEUES[0]) + ":holder";
            let mut is_held = || redis::cmd("EXISTS").arg(&holder).query::<bool>(&mut redis).unwrap();
            queue.publish(QUEUES[0], probe("kept")).await.unwrap();
            let mut consumer = queue.consume(QUEUES[0]).await.unwrap();
            consumer.next(1).await.unwrap();
            assert!(is_held());
            consumer.release().await;
            assert!(!is_held());
        });
    }
}

fn probe(text: &str) -> Message {
    Message::Probe(text.to_owned())
}

#[tokio::test]
async fn the_journal_keeps_what_is_unacknowledged_and_must_survive() {
    let (queue, folder) = local().await;
    let announcement = Message::Announcements(Fence { partition: 0, epoch: 1 }, Vec::new());
    for message in [probe("done"), probe("taken"), announcement, probe("waiting")] {
        queue.publish("q", message).await.unwrap();
    }
    let mut consumer = queue.consume("q").await.unwrap();
    consumer.next(1).await.unwrap();
    consumer.ack().await.unwrap();
    consumer.next(1).await.unwrap();

    let reopened = open_local(&folder.path().join("queue")).await.unwrap();
    let batch = reopened.consume("q").await.unwrap().next(10).await.unwrap();
    assert_eq!(batch.messages, [Ok(probe("taken")), Ok(probe("waiting"))]);
}

#[tokio::test]
async fn a_file_of_another_kind_or_a_later_release_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let [text, later] = ["text", "later"].map(|name| folder.path().join(name));
    std::fs::write(&text, "not a database, and long enough to have a header").unwrap();
    rusqlite::Connection::open(&later).unwrap().pragma_update(None, "user_version", 2).unwrap();
    for path in [text, later] {
        let Err(Error::Invalid(cause)) = open_local(&path).await else { panic!("{path:?} was opened") };
        assert!(cause.contains(path.to_str().unwrap()), "{cause}");
    }
}

#[cfg(all(feature = "rabbitmq", feature = "redis"))]
#[tokio::test]
async fn a_missing_broker_or_a_bad_url_is_named_without_its_password() {
    // Bound and not listening, so that connections are refused and nobody else takes the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    let cases = [
        (format!("amqp://ana:hunter2@{address}/%2f"), format!("RabbitMQ at {address}")),
        (format!("redis://:hunter2@{address}"), format!("Redis at {address}")),
        (format!("redis://:hunter2@{address},redis://:hunter2@{address}"), format!("Redis at {address}")),
        ("amqp://ana:hunter2/x@:port".to_owned(), "percent-encoded".to_owned()),
        ("redis://:hunter2,x@:port".to_owned(), "percent-encoded".to_owned()),
        ("kafka://ana:hunter2@broker".to_owned(), "amqp://".to_owned()),
    ];
    for (url, expected) in cases {
        let cause = connect(&url, "n").await.err().unwrap().to_string();
        assert!(cause.contains(&expected) && !cause.contains("hunter2"), "{url}: {cause}");
    }
}
