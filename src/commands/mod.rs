//! The command line.

mod audit;
mod cases;
mod check;
mod dry_run;
mod explain;
mod init;
mod inventory;
mod links;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use arelay_chain::Registry;
use clap::{Args, CommandFactory, Parser};

use self::dry_run::{DryRun, Who};
use crate::config::{Config, Sources};
use crate::{accept, admin};

/// Middleware for PostgreSQL: a proxy that runs each statement through a chain of rewrites and policies.
#[derive(Parser)]
#[command(name = "arelay", version)]
enum Command {
    /// Write a first configuration, from the database's schema
    Init {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        tenant: init::Choice,
    },
    /// Run the proxy
    Run {
        #[command(flatten)]
        place: Place,
        /// The address to listen on, or a socket's path [default: 127.0.0.1:6543]
        #[arg(long, env = "ARELAY_LISTEN", value_name = "ADDR")]
        listen: Option<String>,
    },
    /// Report every fault in the configuration
    Check {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        who: Who,
    },
    /// Show what each policy covers, and the ways around it; fail while rows can leak or a table is undecided
    Audit {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        options: audit::Options,
    },
    /// Show what each middleware does to a statement
    Explain(explain::Explain),
    /// Run files of before-and-after SQL cases against the configuration
    Test {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        who: Who,
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Ask a running proxy, at the address in [admin], whether it is healthy
    Health {
        #[command(flatten)]
        place: Place,
        /// Ask whether it is ready: not stopping, and able to reach the server
        #[arg(long)]
        ready: bool,
    },
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

#[derive(Args, Clone)]
struct Place {
    /// The configuration file [default: arelay.toml, if there is one]
    #[arg(long, short, env = "ARELAY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The server [default: postgres://127.0.0.1:5432]
    #[arg(long, env = "ARELAY_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: Option<String>,
}

impl Place {
    fn sources(self, registry: Registry, listen: Option<String>) -> Sources {
        let file = self.config.or_else(|| Some(PathBuf::from("arelay.toml")).filter(|usual| usual.exists()));
        Sources { file, listen, upstream: self.upstream, registry }
    }

    fn load(self, registry: Registry) -> Result<Arc<Config>, String> {
        Config::load(&self.sources(registry, None), None)
    }
}

/// Prints to standard output, which may be a pipe that has been closed.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

fn note(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Text from the database, without what a terminal would take for a command or a new line.
fn printable(text: &str) -> String {
    text.chars()
        .map(|character| if character.is_control() { character.escape_default().to_string() } else { character.into() })
        .collect()
}

fn is_coloured(stream: impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Standard error, through the queue that the `log` middleware uses too.
struct QueuedLog;

impl Write for QueuedLog {
    fn write(&mut self, lines: &[u8]) -> std::io::Result<usize> {
        arelay_chain::write_log(lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Runs the command line with these types of middleware.
pub fn main(registry: Registry) -> ExitCode {
    let command = Command::parse();
    let usual = if matches!(command, Command::Run { .. }) { tracing::Level::INFO } else { tracing::Level::ERROR };
    let level = std::env::var("ARELAY_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(usual);
    let logger = tracing_subscriber::fmt().with_writer(|| QueuedLog).with_max_level(level).with_target(false);
    // A binary with a logger of its own keeps that.
    let _ = logger.with_ansi(is_coloured(std::io::stderr())).log_internal_errors(false).try_init();
    let run = move || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.thread_name("arelay");
        let runtime = builder.enable_all().build().map_err(|error| error.to_string())?;
        let result = runtime.block_on(command.run(registry));
        runtime.shutdown_background();
        arelay_chain::host::flush_log(Duration::from_secs(1));
        result
    };
    let thread = std::thread::Builder::new().name("arelay".to_owned()).stack_size(arelay_arel::STACK_BYTES).spawn(run);
    match thread
        .map_err(|error| {
            format!("cannot start a thread with {} MB of address space: {error}", arelay_arel::STACK_BYTES >> 20)
        })
        .and_then(|thread| thread.join().unwrap_or_else(|_| Err("arelay failed".to_owned())))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            note(problem);
            ExitCode::FAILURE
        }
    }
}

impl Command {
    async fn run(self, registry: Registry) -> Result<(), String> {
        match self {
            Self::Run { place, listen } => {
                let sources = place.sources(registry, listen);
                accept::run(Config::load(&sources, None)?, sources, admin::start).await
            }
            Self::Check { place, who } => check::run(DryRun::new(place.load(registry)?, who)).await,
            Self::Init { place, who, tenant } => init::run(place, who, tenant, registry).await,
            Self::Audit { place, who, options } => audit::run(DryRun::new(place.load(registry)?, who), options).await,
            Self::Explain(explain) => explain.run(registry).await,
            Self::Test { place, who, files } => cases::run(DryRun::new(place.load(registry)?, who), &files).await,
            Self::Health { place, ready } => {
                let address = Config::admin_address(&place.sources(registry, None))?;
                admin::probe(&address, if ready { "/readyz" } else { "/healthz" }).await.map(|()| say("ok"))
            }
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "arelay", &mut script);
                say(String::from_utf8_lossy(&script));
                Ok(())
            }
        }
    }
}
