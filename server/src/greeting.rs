//! What a program prints once it serves. Scripts wait for the first line, which ends in the address.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::Path;

use crate::Program;
use crate::app_files::AppFile;
use crate::secrets::ADMIN_KEY_FILE;
use crate::settings::Settings;

pub(crate) struct Greeting<'a> {
    pub program: Program,
    pub settings: &'a Settings,
    pub address: SocketAddr,
    pub metrics_address: Option<SocketAddr>,
    pub mqtt_address: Option<SocketAddr>,
    pub url: &'a str,
    pub data: Option<&'a Path>,
    pub apps: &'a [AppFile],
}

impl Greeting<'_> {
    pub fn text(&self) -> String {
        let mut text = format!("{} listening on http://{}\n", self.program.name(), self.address);
        let mut row = |name: &str, value: &dyn std::fmt::Display| _ = writeln!(text, "  {name:<10} {value}");
        if let Some(address) = self.metrics_address {
            row("metrics", &format_args!("http://{address}/metrics"));
        }
        if let Some(address) = self.mqtt_address {
            row("mqtt", &format_args!("mqtt://{address}"));
        }
        if self.program != Program::Serve {
            return text;
        }
        row("console", &format_args!("{}/console/", self.url));
        if let Some(data) = self.data {
            row("data", &data.display());
        }
        match self.data.filter(|_| self.settings.admin_key.is_none()) {
            Some(data) => row("admin key", &format_args!("in {}", data.join(ADMIN_KEY_FILE).display())),
            None => row("admin key", &"as set by NEXXUS_ADMIN_KEY"),
        }
        text + "\nTry next, in another terminal in this folder:\n" + &self.next_steps()
    }

    fn next_steps(&self) -> String {
        let mut steps = match self.data {
            Some(data) if data == Path::new("./nexxus-data") => String::new(),
            Some(data) => {
                format!("  export NEXXUS_DATA='{}'\n", data.display().to_string().replace('\'', r"'\''"))
            }
            None => format!("  export NEXXUS_URL={}\n", self.url),
        };
        let first_model = self.apps.iter().find_map(|app| {
            let (model, _) = app.definition.models.iter().find(|(_, model)| !model.transient)?;
            Some((&app.definition.id, model))
        });
        _ = match first_model {
            Some((app, model)) => writeln!(steps, "  nexxus watch {model} --app-id {app}"),
            None => writeln!(steps, "  nexxus app --help"),
        };
        steps
    }
}
