//! `bcast sim card`.

use crate::{
    card_options::{self, TraceOption},
    failure::{Exit, Failure},
    interrupt,
};
use bcast_card::trace::Decoder;
use bcast_uicc::{
    Fault,
    vpcd::{self, Event},
};
use std::{net::SocketAddr, path::PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The card profile
    #[arg(value_name = "PROFILE.toml")]
    profile: PathBuf,
    /// Keep the card's keys, credit and PIN tries in FILE
    #[arg(long, value_name = "FILE")]
    card_state: Option<PathBuf>,
    /// Where the virtual reader listens; its second slot is one port higher
    #[arg(long, value_name = "ADDR", default_value_t = vpcd::DEFAULT_ADDRESS)]
    vpcd: SocketAddr,
    /// Misbehave; repeatable
    ///
    /// Throughout: slow[=MS], tiny-blocks[=BYTES], wrong-length (6Cxx), proactive (91xx), full-memory, endless.
    /// Once: reset[=N], removal[=N], cut-off[=N], malformed[=N], where N counts the AUTHENTICATE blocks of STKMs
    /// from 1, or is apdu:NUMBER to count every APDU.
    #[arg(long, value_name = "FAULT", value_delimiter = ',')]
    fault: Vec<Fault>,
    #[command(flatten)]
    trace: TraceOption,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let path =
        args.profile.to_str().and_then(|name| name.strip_prefix("sim:")).map_or(args.profile.clone(), PathBuf::from);
    let profile = card_options::read_profile(&path)?;
    let card = card_options::simulate(&profile, args.card_state.as_deref(), &args.fault)?;
    let (mut trace, mut decoder) = (args.trace.observer()?, Decoder::default());
    let observer = move |event: Event<'_>| match (event, &mut trace) {
        (Event::Inserted, _) => {
            say!("The {} is in the virtual reader at {}. Ctrl-C takes it out.", profile.kind, args.vpcd)
        }
        (Event::Removed, _) => say!("The card is out of the reader."),
        (Event::Exchange { command, response }, Some(trace)) => trace(&decoder.decode(command, response)),
        _ => {}
    };
    let wait = interrupt_waiter()?;
    let _inserted = vpcd::insert(card, args.vpcd, observer).map_err(|error| {
        let remedy = "install vsmartcard-vpcd and start pcscd";
        Failure::new(Exit::Card, format_args!("no virtual reader at {}: {error}; {remedy}", args.vpcd))
    })?;
    wait();
    Ok(())
}

/// Watches for Ctrl-C from now on, and returns what waits for it.
pub fn interrupt_waiter() -> Result<impl FnOnce(), Failure> {
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    interrupt::on_interrupt(move || drop(stop))?;
    Ok(move || while stopped.recv().is_ok() {})
}
