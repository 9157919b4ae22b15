//! The command line. Results go to standard output, all else to standard error.

mod cache;
mod check;
mod devpay;
mod identity;
mod lifecycle;
mod policy;
mod post_form;
mod presign;
mod scan;
mod serve;
mod signer;
mod state;
mod upkeep;
mod usage;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, Parser, Subcommand};

use crate::catalog::Catalog;
use crate::config::Config;
use crate::model::time::{Timestamp, parse_w3c_date};

#[derive(Parser)]
#[command(version, about = "An S3 gateway")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve each directory in DIR as a bucket, or what a configuration file describes
    Serve(serve::Arguments),
    /// Validate a configuration file and all that it names
    Check(ConfigFile),
    /// Print a signed URL
    Presign(presign::Arguments),
    /// Print an HTML page that uploads a file
    PostForm(post_form::Arguments),
    /// Check a policy, or explain a decision
    #[command(subcommand)]
    Policy(policy::Command),
    /// Purge or warm the cache of a running gateway
    #[command(subcommand)]
    Cache(cache::Command),
    /// Show what lifecycle rules would do
    #[command(subcommand)]
    Lifecycle(lifecycle::Command),
    /// Report requests and bytes by payer, bucket and operation
    Usage(usage::Arguments),
    /// Add, list and remove accounts
    Account(identity::Arguments<identity::AccountCommand>),
    /// Add, list and remove users
    User(identity::Arguments<identity::UserCommand>),
    /// Add, list, rotate and remove keys
    Key(identity::Arguments<identity::KeyCommand>),
    /// Sell metered products
    Devpay(identity::Arguments<devpay::Command>),
    /// Put every object's key under the newest master key
    Rewrap(ConfigFile),
    /// Write every bucket's inventories and analytics now
    Report(ConfigFile),
    /// Back up, restore or move identities, bucket settings and usage
    #[command(subcommand)]
    State(state::Command),
    /// Record real MD5s for files that others wrote; report and clear leftovers
    Scan(scan::Arguments),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man,
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

impl ConfigFile {
    fn open(&self) -> Outcome<(Arc<Config>, Arc<Catalog>)> {
        let config = Arc::new(Config::load(&self.config)?);
        Ok((config.clone(), Arc::new(Catalog::open(config, None)?)))
    }
}

/// Why a command did not succeed.
enum Failure {
    /// Exit status 1.
    Refused(String),
    /// Exit status 1, with the result already printed.
    Denied,
    /// Exit status 2.
    WrongCall(String),
}

impl<E: Display> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Refused(error.to_string())
    }
}

type Outcome<T = ()> = Result<T, Failure>;

/// Prints a line of the result. Unlike `println!`, it does not panic on a closed pipe.
fn say(line: impl Display) -> Outcome {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// Prints rows in aligned columns.
fn say_table(columns: &[&str], mut rows: Vec<Vec<String>>) -> Outcome {
    rows.insert(0, columns.iter().map(|name| name.to_uppercase()).collect());
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..columns.len()).map(width).collect();
    rows.iter().try_for_each(|row| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{:width$}  ", if cell.is_empty() { "-" } else { cell }));
        say(cells.collect::<String>().trim_end())
    })
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    parse_w3c_date(text).ok_or("give a date such as 2026-01-31, or a time such as 2026-01-31T12:00:00Z")
}

fn block_on<T>(work: impl Future<Output = T>) -> Outcome<T> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "bucketgate", &mut text);
    Ok(std::io::stdout().write_all(&text)?)
}

/// One page, with the help of every command in it.
fn manual() -> Outcome {
    let (mut command, mut output) = (Arguments::command().disable_help_subcommand(true), std::io::stdout());
    command.build();
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(&mut output)?;
    page.render_name_section(&mut output)?;
    page.render_synopsis_section(&mut output)?;
    let mut pending = vec![command];
    while let Some(mut command) = pending.pop() {
        pending.extend(command.get_subcommands().cloned().collect::<Vec<_>>().into_iter().rev());
        let help =
            command.render_help().to_string().replace('\\', "\\e").replace('-', "\\-").replace('\n', "\n\\&");
        say(format_args!(
            ".SH \"{}\"\n.nf\n{help}\n.fi",
            command.get_bin_name().unwrap_or(command.get_name())
        ))?;
    }
    Ok(())
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Presign(arguments) => presign::run(&arguments),
        Command::PostForm(arguments) => post_form::run(&arguments),
        Command::Policy(command) => policy::run(&command),
        Command::Cache(command) => cache::run(&command),
        Command::Lifecycle(command) => lifecycle::run(&command),
        Command::Usage(arguments) => usage::run(&arguments),
        Command::Account(arguments) => identity::account(arguments),
        Command::User(arguments) => identity::user(arguments),
        Command::Key(arguments) => identity::key(arguments),
        Command::Devpay(arguments) => devpay::run(arguments),
        Command::Rewrap(arguments) => upkeep::rewrap(&arguments),
        Command::Report(arguments) => upkeep::report(&arguments),
        Command::State(command) => state::run(&command),
        Command::Scan(arguments) => scan::run(&arguments),
        Command::Completions { shell } => completions(shell),
        Command::Man => manual(),
    };
    let (status, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Denied) => return ExitCode::FAILURE,
        Err(Failure::Refused(message)) => (1, message),
        Err(Failure::WrongCall(message)) => (2, message),
    };
    let _ = writeln!(std::io::stderr(), "bucketgate: {message}");
    status.into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        <super::Arguments as clap::CommandFactory>::command().debug_assert();
    }
}
