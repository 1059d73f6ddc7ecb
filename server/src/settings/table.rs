//! The list of settings. A key's flag is `--key`, and its variable is `NEXXUS_KEY` with underscores.

use clap::{Arg, ArgAction};
use nexxus_backend::Role;
use nexxus_core::Limits;

use crate::Program;

/// How a setting may be given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    One,
    /// The flag repeats.
    Many,
    /// It may hold a password, so it can also come from a file.
    Address,
    /// It has no flag, since every user of a machine can read command lines. It can come from a file.
    Secret,
}

pub(super) struct Setting {
    pub key: &'static str,
    pub form: Form,
    placeholder: &'static str,
    help: &'static str,
}

const fn setting(key: &'static str, form: Form, placeholder: &'static str, help: &'static str) -> Setting {
    Setting { key, form, placeholder, help }
}

const fn limit(key: &'static str, help: &'static str) -> Setting {
    setting(key, Form::One, "N", help)
}

#[rustfmt::skip]
pub(super) const SETTINGS: &[Setting] = &[
    setting("config", Form::One, "FILE", "Read settings from this TOML or JSON file"),
    setting("host", Form::One, "HOST", "The address to listen on [default: 127.0.0.1]"),
    setting("port", Form::One, "PORT", "The port to listen on; 0 picks a free one"),
    setting("metrics-port", Form::One, "PORT", "Also serve health and metrics on this port, with no key"),
    setting("mqtt-port", Form::One, "PORT", "Speak MQTT on this port [default: none; 1883 on nexxus-mqtt]"),
    setting("data", Form::One, "DIR", "The folder of the embedded state [default: ./nexxus-data]"),
    setting("app", Form::Many, "FILE", "Apply this app definition at start; repeatable"),
    setting("database-url", Form::Address, "URL", "http(s):// for Elasticsearch or OpenSearch, or postgres://"),
    setting("queue-url", Form::Address, "URL", "amqp(s):// for RabbitMQ, or redis(s):// for Redis Streams"),
    setting("redis-url", Form::Address, "URL", "redis(s)://; several, comma-separated, mean a cluster"),
    setting("namespace", Form::One, "NAME", "The prefix of every index, table, queue and key [default: nxx]"),
    setting("partitions", Form::One, "N", "The partition count of a new namespace [default: 16; 1 if embedded]"),
    setting("public-url", Form::One, "URL", "The address that clients use, for OAuth callbacks"),
    setting("trusted-proxy", Form::Many, "CIDR", "Believe X-Forwarded-For from this address or network; repeatable"),
    setting("webhooks-allow-private", Form::One, "BOOL", "Let webhooks post to private addresses [default: false]"),
    setting("webhooks-attempts", Form::One, "N", "Posts that a webhook tries before a dead letter [default: 10]"),
    setting("drain-seconds", Form::One, "N", "On shutdown, close connections over at most this time [default: 5]"),
    setting("log-level", Form::One, "LEVEL", "off, error, warn, info, debug or trace [default: info]"),
    setting("log-format", Form::One, "FORMAT", "text or json [default: text]"),
    setting("admin-key", Form::Secret, "", ""),
    setting("jwt-secret", Form::Secret, "", ""),
    setting("jwt-previous-secrets", Form::Secret, "", ""),
    limit("max-requests-per-second", "Requests a second from one address to one API node [default: no limit]"),
    limit("max-object-bytes", "Bytes of one object"),
    limit("max-body-bytes", "Bytes of one request body"),
    limit("max-batch-writes", "Writes in one batch"),
    limit("max-json-depth", "Nesting of any JSON"),
    limit("max-filter-depth", "Nesting of a filter"),
    limit("max-filter-conditions", "Conditions in one filter"),
    limit("max-filter-values", "Values in the `in` lists of one filter"),
    limit("max-message-bytes", "Bytes of one message from a connected client"),
    limit("max-subscriptions", "Subscriptions of one connection"),
    limit("max-snapshot-objects", "Objects in one snapshot"),
    limit("max-window-size", "Objects in one live window"),
    limit("max-page-size", "Objects in one page of a query"),
    limit("max-unsent-bytes", "Bytes that a connection may fall behind by"),
    limit("max-queued-writes", "Writes that may wait for the writer"),
    limit("max-failed-sign-ins", "Failed sign-ins a minute, per account and address"),
    limit("max-registrations", "Registrations a minute, per address"),
];

/// Every key that a source may use: the settings, and `KEY-file` for those that can come from a file.
pub(super) fn keys() -> impl Iterator<Item = String> {
    SETTINGS.iter().flat_map(|setting| [Some(setting.key.to_owned()), setting.file_key()]).flatten()
}

pub(super) fn variable(key: &str) -> String {
    format!("NEXXUS_{}", key.to_uppercase().replace('-', "_"))
}

pub(super) fn default_limits() -> serde_json::Map<String, serde_json::Value> {
    serde_json::to_value(Limits::default()).and_then(serde_json::from_value).expect("the limits are a map")
}

impl Setting {
    pub fn file_key(&self) -> Option<String> {
        matches!(self.form, Form::Address | Form::Secret).then(|| format!("{}-file", self.key))
    }
}

/// `command` with the flags of `program`.
pub(crate) fn with_flags(command: clap::Command, program: Program) -> clap::Command {
    let limits = default_limits();
    let flags = SETTINGS
        .iter()
        .filter(|setting| setting.form != Form::Secret && (setting.key != "app" || program.plays(Role::Api)))
        .map(|setting| {
            let help = match limits.get(setting.key) {
                Some(default) => format!("{} [default: {default}]", setting.help),
                None if setting.key == "port" => {
                    format!("{} [default: {}]", setting.help, program.default_port())
                }
                None => setting.help.to_owned(),
            };
            Arg::new(setting.key)
                .long(setting.key)
                .value_name(setting.placeholder)
                .action(if setting.form == Form::Many { ArgAction::Append } else { ArgAction::Set })
                .allow_negative_numbers(true)
                .help(help)
                .help_heading(if setting.key.starts_with("max-") { "Limits" } else { "Settings" })
        });
    command.about(program.about()).args(flags).args_override_self(true).after_help(
        "Each flag is also a key of the --config file and, but for --app, a variable such as NEXXUS_DATABASE_URL.\n\
         Secrets have no flag: set NEXXUS_ADMIN_KEY and NEXXUS_JWT_SECRET, or NEXXUS_ADMIN_KEY_FILE and so on.",
    )
}
