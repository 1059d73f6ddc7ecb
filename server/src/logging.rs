//! Logs go to stderr, as text or as JSON lines, and to any layer of the user's own.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry};

pub(crate) type LogLayer = Box<dyn Layer<Registry> + Send + Sync>;

#[derive(Clone, Copy, Default)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

impl LogFormat {
    pub fn parse(text: &str) -> Option<Self> {
        [("text", Self::Text), ("json", Self::Json)]
            .into_iter()
            .find_map(|(name, format)| text.eq_ignore_ascii_case(name).then_some(format))
    }
}

/// Which events are logged.
#[derive(Clone)]
pub(crate) struct LogLevel(Targets);

impl Default for LogLevel {
    fn default() -> Self {
        Self::at(LevelFilter::INFO)
    }
}

impl LogLevel {
    pub const EXPECTED: &str = "off, error, warn, info, debug or trace, followed by any `,target=level`";

    /// Drivers print requests and credentials at their lower levels, so those must be asked for by name.
    fn at(level: LevelFilter) -> Self {
        let chatty = ["lapin", "tokio_postgres"].map(|target| (target, level.min(LevelFilter::WARN)));
        Self(
            Targets::new()
                .with_default(level.min(LevelFilter::INFO))
                .with_target("nexxus", level)
                .with_targets(chatty),
        )
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (named, bare): (Vec<_>, Vec<_>) =
            text.split(',').map(str::trim).partition(|part| part.contains('='));
        let Self(mut targets) = match bare[..] {
            [] => Self::default(),
            [level] if !level.is_empty() => Self::at(level.parse().ok()?),
            _ => return None,
        };
        for (target, level) in named.into_iter().filter_map(|part| part.split_once('=')) {
            targets = targets.with_target(target, level.parse::<LevelFilter>().ok()?);
        }
        Some(Self(targets))
    }
}

/// Starts logging, unless the process has done so already.
pub(crate) fn start(level: &LogLevel, format: LogFormat, mut layers: Vec<LogLayer>) -> Result<()> {
    let has_custom_layers = !layers.is_empty();
    // Reporting a closed stderr on stderr would panic.
    let stderr = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    layers.push(match format {
        LogFormat::Text => stderr.with_ansi(has_colour).boxed(),
        LogFormat::Json => stderr.json().flatten_event(true).with_span_list(false).boxed(),
    });
    let is_first = Registry::default().with(layers).with(level.0.clone()).try_init().is_ok();
    ensure!(
        is_first || !has_custom_layers,
        "a log layer cannot be added, since this process is logging already"
    );
    Ok(())
}
