//! `bcast sim network`.

use super::card::interrupt_waiter;
use crate::{
    card_options::{read_profile, read_settings},
    failure::{Exit, Failure},
    inputs,
};
use bcast_mikey::Stkm;
use bcast_network::{Config, Delivery, Network, Service};
use std::{
    collections::BTreeSet,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(clap::Args)]
pub struct Args {
    /// A folder from `bcast sim protect`: network.toml, card.toml and stkm/
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where the BSF, the issuer and the STKM server listen; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8359")]
    listen: SocketAddr,
    /// Know this card, in place of the folder's card.toml; repeatable
    #[arg(long, value_name = "PROFILE.toml")]
    subscriber: Vec<PathBuf>,
    /// Push LTKMs over UDP to this port of the terminal that asks, instead of putting them in the reply
    #[arg(long, value_name = "PORT")]
    push: Option<u16>,
    /// How long a bootstrapped key lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    key_lifetime: u32,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let path = args.folder.join("network.toml");
    let service = Service::parse(&read_settings(&path)?)
        .map_err(|error| Failure::new(Exit::Malformed, error).at(path.display()))?;
    let groups: BTreeSet<_> =
        service.keys.iter().map(|key| format!(" --service-key {}:{:04x}", key.domain, key.id.group)).collect();
    let mut config = Config::new(service);
    let own_card = args.subscriber.is_empty().then(|| args.folder.join("card.toml"));
    for path in args.subscriber.iter().chain(&own_card) {
        let profile = read_profile(path)?;
        if config.subscribers.iter().any(|known| known.identity.imsi() == profile.identity.imsi()) {
            return Err(Failure::new(Exit::Usage, "an earlier profile has the same IMSI; give each card its own")
                .at(path.display()));
        }
        config.subscribers.push(profile);
    }
    config.stkms = read_stkms(&args.folder.join("stkm"))?;
    (config.listen, config.key_lifetime) = (args.listen, Duration::from_secs(args.key_lifetime.into()));
    config.delivery = args.push.map_or(Delivery::Reply, Delivery::Push);

    let (issuer, stkms, wait) = (config.service.issuer.clone(), config.stkms.len(), interrupt_waiter()?);
    let network = Network::start(config, |event| say!("{event}")).map_err(|error| {
        Failure::new(
            Exit::NotDelivered,
            format_args!("cannot listen at {}: {error}; choose another --listen", args.listen),
        )
    })?;
    let url = network.url();
    say!("BSF:          {url}");
    say!("Issuer:       {url}/keymanagement ({issuer})");
    say!("STKM server:  {url}/stkm ({stkms} STKMs)");
    say!("Subscribe:    bcast subscribe --issuer {url} --bsf {url}{} --card CARD", String::from_iter(groups));
    say!("Ctrl-C stops them.");
    wait();
    Ok(())
}

fn read_stkms(folder: &Path) -> Result<Vec<Vec<u8>>, Failure> {
    let read = |file: &PathBuf| {
        let message = inputs::key_message(file)?;
        Stkm::peek_id(&message).map_err(|error| Failure::new(Exit::Malformed, error).at(file.display()))?;
        Ok(message)
    };
    inputs::message_files(folder.exists().then(|| folder.to_owned()).as_slice())?.iter().map(read).collect()
}
