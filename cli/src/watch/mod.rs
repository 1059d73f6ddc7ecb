//! `nexxus watch`: holds one subscription, through lost connections, and shows what happens to it.

mod link;
mod screen;
mod view;

use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use self::link::Link;
use self::screen::Screen;
use self::view::Event;
use crate::client::{Server, parse_url};
use crate::query::{Columns, Query};
use crate::table;
use crate::terminal::{plain_json, remark};

/// Frames that may wait for a slow reader. Past this the server notices, and the link later resumes.
const BACKLOG: usize = 256;

/// The arguments of `nexxus watch`.
#[derive(clap::Args, Debug)]
pub struct Args {
    #[command(flatten)]
    query: Query,
    /// Print JSON lines, even in a terminal
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    columns: Columns,
    #[command(flatten)]
    server: Server,
    /// The address of nexxus-websocket, if it is not reached through --url
    #[arg(long, env = "NEXXUS_SOCKET_URL", hide_env_values = true, help_heading = "Server")]
    socket_url: Option<String>,
}

/// Runs `nexxus watch`. It ends only with an error that trying again cannot cure.
pub async fn run(Args { query, json, columns, server, socket_url }: Args) -> Result<()> {
    let mut client = server.client()?;
    let app = client.app().await?;
    let model = app.model(&query.model)?;
    let (sender, receiver) = mpsc::channel(BACKLOG);
    let url = match socket_url {
        Some(text) if text.starts_with("ws://") || text.starts_with("wss://") => {
            parse_url("--socket-url", &text.replacen("ws", "http", 1))?
        }
        Some(text) => parse_url("--socket-url", &text)?,
        None => client.url(&[]),
    };
    let link = Link::new(url, client.key(), &app.id, query.to_json(), model.transient).follow(sender);
    // The link drops its sender when it fails, so all that came before the failure is still shown.
    let show = async {
        if json || table::screen_width().is_none() {
            return crate::on_thread(move || print_lines(receiver)).await;
        }
        let title = format!("{} / {}", app.id, query.model);
        draw(Screen::open(title, columns.of(model), query.sort, model.transient)?, receiver).await
    };
    let (followed, shown) = tokio::join!(link, show);
    followed.and(shown)
}

fn print_lines(mut receiver: mpsc::Receiver<Vec<Event>>) -> Result<()> {
    while let Some(events) = receiver.blocking_recv() {
        let mut lines = String::new();
        for event in events {
            if let Event::Offline { cause } = &event {
                remark(format!("Reconnecting: {cause}"));
            }
            lines += &plain_json(&serde_json::to_string(&event)?);
            lines.push('\n');
        }
        std::io::stdout().write_all(lines.as_bytes())?;
    }
    Ok(())
}

async fn draw(mut screen: Screen, mut receiver: mpsc::Receiver<Vec<Event>>) -> Result<()> {
    let mut frames = tokio::time::interval(Duration::from_millis(100));
    frames.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = frames.tick() => screen.draw()?,
            events = receiver.recv() => match events {
                Some(events) => events.into_iter().for_each(|event| screen.take(event)),
                None => return Ok(()),
            },
        }
    }
}
