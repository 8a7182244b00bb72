//! The `bcast` command. This crate holds arguments and presentation only.

#[macro_use]
mod output;

mod card;
mod card_options;
mod conform;
mod decrypt;
mod demo;
mod extract;
mod failure;
mod http_options;
mod inputs;
mod inspect;
mod interrupt;
mod key_options;
mod manual;
mod receive;
mod report;
mod sim;
mod subscribe;

use clap::Parser;
use failure::Failure;
use std::process::ExitCode;

const EXIT_STATUSES: &str = "Exit status (that of the first segment not delivered):
  0  everything was delivered
  1  a file, a server or the broadcast did not deliver
  2  wrong usage
  3  input is malformed, unsupported or over a limit
  4  no key: not subscribed, expired, out of credit, parental block, no usable STKM, no TBK
  5  reader or card trouble, a wrong PIN
  6  integrity: a MAC, tag, digest or padding is wrong
  7  the usage rules forbid this output";

/// An OMA BCAST Smartcard Profile terminal: protected DASH and a smartcard go in, playable media comes out.
#[derive(Parser)]
#[command(name = "bcast", version, after_long_help = EXIT_STATUSES)]
enum Command {
    /// Receive a protected service from a folder, a server or a broadcast, and write, serve or record it
    Receive(Box<receive::Args>),
    /// Decrypt MP4 or DCF files
    Decrypt(decrypt::Args),
    /// Show what an MPD, MP4, DCF, pssh, key message, SDP file or capture holds
    Inspect(inspect::Args),
    /// Write out every FLUTE object of a capture
    Extract(extract::Args),
    /// Look at a card, send it key messages, delete its keys
    Card(card::Args),
    /// Bootstrap, register with a key issuer, and hand its service key to the card
    Subscribe(subscribe::Args),
    /// The other end, simulated: packager, card, network and broadcaster
    #[command(subcommand)]
    Sim(sim::Command),
    /// Test a terminal or a card against the Smartcard Profile
    Conform(conform::Args),
    /// Protect a built-in clip and receive it through the simulated card, step by step
    Demo(demo::Args),
    /// Print a completion script for a shell
    Completions(manual::CompletionArgs),
    /// Print the man page, or write one for each command
    Man(manual::ManArgs),
}

fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Receive(args) => receive::run(*args),
        Command::Decrypt(args) => decrypt::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Extract(args) => extract::run(args),
        Command::Card(args) => card::run(args),
        Command::Subscribe(args) => subscribe::run(args),
        Command::Sim(command) => sim::run(command),
        Command::Conform(args) => conform::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Completions(args) => manual::completions(args),
        Command::Man(args) => manual::man(args),
    }
}

fn main() -> ExitCode {
    match run(Command::parse()).and_then(|()| output::finish()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
