//! Runs a program as its command line asks, from the arguments to the exit code.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{ArgMatches, Command, FromArgMatches, Subcommand};

use crate::process::StopSignals;
use crate::settings::with_flags;
use crate::{Builder, Program, healthcheck, process};

pub(crate) async fn run(builder: Builder, program: Program) -> ExitCode {
    process::choose_tls_provider();
    let arguments = command(program).version(env!("CARGO_PKG_VERSION")).get_matches();
    let outcome = match arguments.subcommand() {
        None => serve(builder, program, &arguments).await,
        Some(("serve", flags)) => serve(builder, program, flags).await,
        Some(("healthcheck", flags)) => check_health(&builder, flags).await,
        Some(_) => {
            let command =
                nexxus_cli::Command::from_arg_matches(&arguments).unwrap_or_else(|error| error.exit());
            nexxus_cli::run(command).await
        }
    };
    outcome.unwrap_or_else(|error| {
        _ = writeln!(std::io::stderr(), "error: {error:#}");
        ExitCode::FAILURE
    })
}

fn command(program: Program) -> Command {
    let command = Command::new(program.name());
    if program != Program::Serve {
        return with_flags(command, program);
    }
    let healthcheck = with_flags(Command::new("healthcheck"), program)
        .about("Exit with 0 if the node that these settings describe is ready")
        .mut_args(|flag| {
            let locates_node = ["config", "host", "port"].contains(&flag.get_id().as_str());
            flag.hide(!locates_node)
        });
    nexxus_cli::Command::augment_subcommands(command.subcommand(with_flags(Command::new("serve"), program)))
        .subcommand(healthcheck)
        .about("A self-hosted real-time sync backend, and its client")
        .long_about(None)
        .subcommand_required(true)
        .arg_required_else_help(true)
}

async fn serve(builder: Builder, program: Program, flags: &ArgMatches) -> Result<ExitCode> {
    let mut signals = StopSignals::listen()?;
    let mut node = tokio::select! {
        node = builder.start_with(program, flags) => node?,
        () = signals.next() => return Ok(ExitCode::SUCCESS),
    };
    // Whoever started the server may have closed its output, which is no reason to stop.
    _ = std::io::stdout().write_all(node.greeting.as_bytes());
    let outcome = tokio::select! {
        error = node.failure() => Err(error),
        () = signals.next() => Ok(ExitCode::SUCCESS),
    };
    tracing::info!("stopping");
    tokio::select! {
        () = node.stop() => outcome,
        () = signals.next() => bail!("stopped at once by a second signal"),
    }
}

async fn check_health(builder: &Builder, flags: &ArgMatches) -> Result<ExitCode> {
    let answer = healthcheck::ask(&builder.settings(Program::Serve, flags).await?).await?;
    writeln!(std::io::stdout(), "{answer}")?;
    Ok(ExitCode::SUCCESS)
}
