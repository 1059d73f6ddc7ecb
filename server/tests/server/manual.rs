//! Runs the commands of the README and the tutorial as they are written.
//!
//! Each `sh` block gets a shell of its own, and one that serves or subscribes is left running, as in a terminal.
//! Each line of a `text` block must be printed by the last command or in such a terminal; `…` stands for anything.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use nexxus_tests::{Process, binary, repository, until};

use crate::support::{Site, read, run};

const ADDRESS: &str = "127.0.0.1:8080";

/// Commands that go on, each with what it prints once it is ready.
const LASTING: [(&str, &str); 3] =
    [("nexxus serve", "listening on "), ("nexxus watch", r#""live""#), ("/sse", "event: snapshot")];

/// Installs the binary that is already built, where the real one would take minutes over a release build.
const CARGO: &str =
    r#"cargo() { [ "$*" = "install --locked --path server" ] && [ -d server ] && ln -s "$BUILT" bin; }"#;

/// Makes the lasting command the very process that the test ends.
const REPLACE_SHELL: &str = r#"nexxus() { exec nexxus "$@"; }; curl() { exec curl "$@"; }"#;

struct Reader {
    terminals: Vec<Process>,
    site: Site,
    /// The server takes a free port, and curl's own settings file sends what is meant for 8080 there.
    address: String,
    last_output: String,
}

impl Reader {
    async fn new() -> Self {
        let site = Site::new().await;
        fs::create_dir(site.path("bin")).unwrap();
        Self { terminals: Vec::new(), site, address: String::new(), last_output: String::new() }
    }

    async fn follow(&mut self, page: &str) {
        for block in read(repository().join(page)).split("```").skip(1).step_by(2) {
            match block.split_once('\n').unwrap() {
                // That is what runs this test.
                ("sh", "scripts/test\n") => assert!(repository().join("scripts/test").exists()),
                ("sh", script) => self.run(script).await,
                ("text", lines) => self.expect(lines).await,
                (language, _) => panic!("{page} has a `{language}` block, which nothing checks"),
            }
        }
    }

    fn shell(&self, script: &str) -> Command {
        let path = format!("{}:{}", self.site.path("bin").display(), std::env::var("PATH").unwrap());
        let mut shell = self.site.command("bash", &["-euo", "pipefail", "-c", &format!("{CARGO}\n{script}")]);
        shell.env_clear().env("PATH", path).env("HOME", self.site.path(""));
        shell.env("NEXXUS_PORT", "0").env("BUILT", binary("nexxus"));
        shell
    }

    async fn run(&mut self, script: &str) {
        let Some((command, ready)) = LASTING.iter().find(|(command, _)| script.contains(command)) else {
            let output = run(self.shell(script)).await;
            self.last_output = output.stderr.clone() + &output.ok();
            return;
        };
        let terminal = Process::start(command, self.shell(&format!("{REPLACE_SHELL}\n{script}")));
        if let Some(address) = terminal.prints(ready).await.strip_prefix("http://") {
            self.site.write(".curlrc", &format!("connect-to = {ADDRESS}:{address}\n"));
            self.address = address.to_owned();
        }
        self.terminals.push(terminal);
    }

    async fn expect(&self, lines: &str) {
        for pattern in lines.replace(ADDRESS, &self.address).lines() {
            let printed =
                || self.terminals.iter().map(Process::stdout).collect::<String>() + &self.last_output;
            let what = format!("`{pattern}`; the last command printed `{}`", self.last_output);
            until(&what, async || printed().lines().any(|line| fits(line, pattern))).await;
        }
    }
}

fn fits(line: &str, pattern: &str) -> bool {
    match pattern.split_once('…') {
        None => line == pattern,
        Some((start, rest)) => line.strip_prefix(start).is_some_and(|line| {
            (0..=line.len()).filter_map(|skipped| line.get(skipped..)).any(|line| fits(line, rest))
        }),
    }
}

#[tokio::test]
async fn the_readme_shows_a_write_arriving_live() {
    let mut reader = Reader::new().await;
    for name in ["examples", "server"] {
        symlink(repository().join(name), reader.site.path(name)).unwrap();
    }
    reader.follow("README.md").await;
    reader.expect(r#"{"event":"created",…"title":"Buy milk"…"#).await;
}

#[tokio::test]
async fn the_tutorial_prints_what_it_says() {
    let mut reader = Reader::new().await;
    symlink(binary("nexxus"), reader.site.path("bin/nexxus")).unwrap();
    reader.follow("docs/tutorial.md").await;
    assert!(reader.site.path("team.backup").exists());
}

#[test]
fn every_link_in_the_manual_leads_to_a_file() {
    let pages = fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut broken = Vec::new();
    for page in pages.chain([repository().join("README.md")]).filter(|page| page.is_file()) {
        let text = read(&page);
        let prose: String = text.split('`').step_by(2).collect();
        let targets = prose.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next());
        let missing =
            targets.filter(|target| !target.contains("://") && !page.with_file_name(target).exists());
        broken.extend(missing.map(|target| format!("{target} in {}", page.display())));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
