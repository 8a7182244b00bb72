//! `bcast sim`.

mod broadcast;
mod card;
mod network;
mod protect;

use crate::failure::Failure;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Turn clear DASH into a protected service, with its key messages and a card profile
    Protect(Box<protect::Args>),
    /// Put a simulated card into a virtual PC/SC reader
    Card(Box<card::Args>),
    /// Run a BSF, a key issuer and an STKM server
    Network(Box<network::Args>),
    /// Send a protected service over FLUTE, or into a capture file
    Broadcast(Box<broadcast::Args>),
}

pub fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Protect(args) => protect::run(*args),
        Command::Card(args) => card::run(*args),
        Command::Network(args) => network::run(*args),
        Command::Broadcast(args) => broadcast::run(*args),
    }
}

/// An issuer that gives out the packager's service keys.
pub fn offer(issuer: &str, seks: &[bcast_packager::Sek]) -> bcast_network::Service {
    let mut offer = bcast_network::Service::new(issuer);
    for sek in seks {
        let mut key = bcast_network::OfferedKey::new(sek.domain, sek.id, sek.key.clone(), &sek.rand);
        key.rights = sek.rights.clone();
        offer.keys.push(key);
    }
    offer
}
