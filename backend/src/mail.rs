//! Reads this node's inbox and hands each message to the part that it is for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use nexxus_core::message::{Fence, Message, Notice, Question, Signal};
use nexxus_core::{Code, NodeId, Result};
use nexxus_message_queue::{Inbox, Mail};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

use crate::retry::persistently;
use crate::{Backend, random};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// What the inbox holds for the part that serves connections.
#[derive(Debug)]
pub enum TransportMail {
    /// Changes to push.
    Notices(Fence, Vec<Notice>),
    /// A question from the API, to be met with [`Backend::answer`].
    Ask(u64, NodeId, Box<Question>),
    /// Some notices may have been lost here.
    Gap,
}

pub(crate) struct Mailroom {
    transport: Option<mpsc::Sender<TransportMail>>,
    transport_end: Mutex<Option<mpsc::Receiver<TransportMail>>>,
    asked: Mutex<HashMap<u64, oneshot::Sender<Result<Value>>>>,
    is_open: AtomicBool,
}

impl Mailroom {
    pub(crate) fn new(has_transport: bool) -> Self {
        let (transport, transport_end) = has_transport.then(|| mpsc::channel(16)).unzip();
        Self {
            transport,
            transport_end: Mutex::new(transport_end),
            asked: Mutex::default(),
            is_open: true.into(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    async fn forward(&self, mail: TransportMail) {
        if let Some(transport) = &self.transport {
            _ = transport.send(mail).await;
        }
    }
}

impl Backend {
    /// The mail for connections. Only the first call on a node with the transport role gets it.
    pub fn take_transport_mail(&self) -> Option<mpsc::Receiver<TransportMail>> {
        self.mailroom.transport_end.lock().take()
    }

    /// Asks a node that holds connections, and waits for its answer.
    pub async fn ask(&self, node: &NodeId, question: Question) -> Result<Value> {
        let (id, (sender, answer)) = (random::number(), oneshot::channel());
        {
            let mut asked = self.mailroom.asked.lock();
            asked.retain(|_, waiting| !waiting.is_closed());
            asked.insert(id, sender);
        }
        let ask = Signal::Ask { id, from: self.node.clone(), question: Box::new(question) };
        self.queue.send(node, Message::Signal(ask)).await?;
        let silence = || {
            Err(Code::Unavailable.error("the node that holds the connection did not answer").retry_after(1))
        };
        tokio::time::timeout(ANSWER_TIMEOUT, answer).await.ok().and_then(Result::ok).unwrap_or_else(silence)
    }

    /// Answers a [`TransportMail::Ask`].
    pub async fn answer(&self, id: u64, to: &NodeId, result: Result<Value>) {
        if let Err(error) = self.queue.send(to, Message::Signal(Signal::Answer { id, result })).await {
            tracing::warn!(%error, "could not answer another node");
        }
    }

    pub(crate) async fn read_mail(self: Arc<Self>, mut inbox: Box<dyn Inbox>) {
        loop {
            match inbox.next().await {
                Ok(Mail::Messages(messages)) => {
                    for message in messages {
                        self.sort_mail(message).await;
                    }
                }
                Ok(Mail::Gap) => self.mailroom.forward(TransportMail::Gap).await,
                Err(error) => {
                    tracing::warn!(%error, "this node's inbox was lost");
                    self.mailroom.is_open.store(false, Relaxed);
                    drop(inbox);
                    inbox = persistently("open this node's inbox", || self.queue.inbox(&self.node)).await;
                    self.mailroom.is_open.store(true, Relaxed);
                    self.mailroom.forward(TransportMail::Gap).await;
                }
            }
        }
    }

    async fn sort_mail(&self, message: Message) {
        match message {
            Message::Outcomes(outcomes) => self.intake.waiters.resolve(outcomes),
            Message::Notices(fence, notices) => {
                self.mailroom.forward(TransportMail::Notices(fence, notices)).await
            }
            Message::Signal(Signal::AppChanged(app)) => self.catalog.expire(&app),
            Message::Signal(Signal::AccessChanged(change)) => self.auth.note_change(change),
            Message::Signal(Signal::Ask { id, from, question }) => {
                self.mailroom.forward(TransportMail::Ask(id, from, question)).await
            }
            Message::Signal(Signal::Answer { id, result }) => {
                if let Some(waiting) = self.mailroom.asked.lock().remove(&id) {
                    _ = waiting.send(result);
                }
            }
            _ => tracing::warn!("a message of a kind that belongs on a work queue came to this node's inbox"),
        }
    }
}
