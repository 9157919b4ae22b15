//! The command line. Results go to standard output, all else to standard error.

mod check;
mod presign;
mod serve;
mod signer;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    Check(check::Arguments),
    /// Print a signed URL
    Presign(presign::Arguments),
}

/// Why a command did not succeed.
enum Failure {
    /// Exit status 1.
    Refused(String),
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

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Presign(arguments) => presign::run(&arguments),
    };
    let (status, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Refused(message)) => (1, message),
        Err(Failure::WrongCall(message)) => (2, message),
    };
    let _ = writeln!(std::io::stderr(), "bucketgate: {message}");
    status.into()
}
