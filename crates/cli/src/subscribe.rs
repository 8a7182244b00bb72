//! `bcast subscribe`.

use crate::{
    card::describe_ltkm,
    card_options::{CardName, CardOptions},
    failure::{Exit, Failure},
    http_options::HttpOptions,
};
use bcast_card::{AnyCard, CardKind};
use bcast_gba::{ErrorClass, Installed, Issuer, LTKM_PORT, LtkmListener, Verified};
use bcast_mikey::{KeyDomain, SekId};
use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

/// A key's LTKMs come together, so this much silence after one means that all have come.
const QUIET: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub struct Args {
    /// The key issuer's URL or host name
    #[arg(long, value_name = "URL")]
    issuer: String,
    /// The issuer's FQDN, where that is not the host of its URL
    #[arg(long, value_name = "FQDN")]
    issuer_name: Option<String>,
    /// The bootstrapping server [default: the one that follows from the card's IMSI]
    #[arg(long, value_name = "URL")]
    bsf: Option<String>,
    /// The key to get, in hex; without a number, the group's current one; repeatable [default: the card's operator's group 0001]
    #[arg(long, value_name = "DOMAIN:GROUP[:NUMBER]", value_parser = service_key)]
    service_key: Vec<(KeyDomain, SekId)>,
    /// The service to register for; repeatable [default: the key's domain and group]
    #[arg(long, value_name = "ID")]
    service: Vec<String>,
    /// Deregister from the service
    #[arg(long, visible_alias = "deregister")]
    cancel: bool,
    /// Take LTKMs that the issuer pushes over UDP to this address; the usual port is 4359
    #[arg(long, value_name = "ADDR")]
    ltkm_listen: Option<SocketAddr>,
    /// How long to wait for a pushed LTKM
    #[arg(long, value_name = "SECONDS", default_value_t = 10, requires = "ltkm_listen")]
    wait: u16,
    #[command(flatten)]
    card: CardOptions,
    #[command(flatten)]
    http: HttpOptions,
}

/// A whole STKM_KID, as other messages print it, will do too.
fn service_key(text: &str) -> Result<(KeyDomain, SekId), &'static str> {
    match bcast_text::hex(text).unwrap_or_default()[..] {
        [a, b, c, d, e] => Ok((KeyDomain([a, b, c]), SekId::from_bytes([d, e, 0, 0]))),
        [a, b, c, d, e, f, g] | [a, b, c, d, e, f, g, _, _] => {
            Ok((KeyDomain([a, b, c]), SekId::from_bytes([d, e, f, g])))
        }
        _ => Err("write 6 hex digits of key domain, 4 of key group and perhaps 4 of key number, such as 00f110:0001"),
    }
}

impl From<bcast_gba::Error> for Failure {
    fn from(error: bcast_gba::Error) -> Self {
        let exit = match (error.class(), &error) {
            (_, bcast_gba::Error::Card(error)) => return error.clone().into(),
            (_, bcast_gba::Error::BadUrl { .. }) => Exit::Usage,
            (ErrorClass::Network, _) => Exit::NotDelivered,
            (ErrorClass::NoKey, _) => Exit::NoKey,
            (ErrorClass::Card, _) => Exit::Card,
            (ErrorClass::Integrity, _) => Exit::Integrity,
            (ErrorClass::Malformed, _) => Exit::Malformed,
        };
        Self::new(exit, error)
    }
}

impl Args {
    fn issuer(&self) -> Result<Issuer, Failure> {
        let issuer = self.bsf.iter().try_fold(Issuer::new(&self.issuer)?, |issuer, url| issuer.with_bsf(url))?;
        let issuer = self.issuer_name.iter().fold(issuer, |issuer, name| issuer.with_name(name));
        Ok(self.service.iter().fold(issuer, |issuer, id| issuer.with_service(id)))
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (issuer, http) = (args.issuer()?, args.http.client()?);
    let bind = |address| {
        LtkmListener::bind(address)
            .map_err(|error| Failure::new(Exit::NotDelivered, format_args!("cannot listen at {address}: {error}")))
    };
    let listener = args.ltkm_listen.map(bind).transpose()?;
    let mut card = args.card.require()?;
    let forgetful = matches!(args.card.card, Some(CardName::Simulated(_))) || card.info()?.kind == CardKind::Usim;
    if forgetful && args.card.card_state.is_none() && !args.cancel {
        note!("bcast: without --card-state FILE, the keys will be gone when this command ends");
    }
    let mut keys = args.service_key.clone();
    if keys.is_empty() {
        keys.push((card.identity()?.key_domain(), SekId { group: 1, number: 0 }));
    }
    for (domain, key) in keys {
        let mut session = issuer.session(&mut card, &http);
        let result = if args.cancel { session.deregister(domain, key.group) } else { session.subscribe(domain, key) };
        if let Some(bootstrap) = session.bootstrapped() {
            say!("Bootstrapped as {}, until {}.", bootstrap.btid, bootstrap.lifetime);
        }
        let group = format!("key group {domain}:{:04x}", key.group);
        let installed = result.map_err(|error| Failure::from(error).at(&group))?;
        say!("{} {} for {group}.", if args.cancel { "Deregistered at" } else { "Registered at" }, issuer.host());
        installed.iter().for_each(report);
        if installed.is_empty() && !args.cancel {
            let remedy =
                format!("the issuer's reply has no LTKM; if it pushes them, give --ltkm-listen ADDRESS:{LTKM_PORT}");
            let listener = listener.as_ref().ok_or_else(|| Failure::new(Exit::NotDelivered, remedy).at(&group))?;
            await_pushed(listener, &mut card, (domain, key.group), args.wait).map_err(|failure| failure.at(&group))?;
        }
    }
    Ok(())
}

fn await_pushed(
    listener: &LtkmListener,
    card: &mut AnyCard,
    group: (KeyDomain, u16),
    seconds: u16,
) -> Result<(), Failure> {
    let mut deadline = Instant::now() + Duration::from_secs(seconds.into());
    let mut outcome = Err(Failure::new(
        Exit::NotDelivered,
        format_args!("no LTKM was pushed in {seconds} s; check --ltkm-listen and any firewall"),
    ));
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        let Some(pushed) = listener.receive(left).map_err(|error| Failure::new(Exit::NotDelivered, error))? else {
            continue;
        };
        match listener.install(card, &pushed) {
            Ok(installed) => {
                report(&installed);
                if installed.ltkm.is_none_or(|ltkm| (ltkm.domain, ltkm.sek.group) == group) {
                    (outcome, deadline) = (Ok(()), Instant::now() + QUIET);
                }
            }
            Err(error @ bcast_card::Error::PolicyUnsupported(_)) => return Err(error.into()),
            Err(error) if error.class() == bcast_card::ErrorClass::Card => return Err(error.into()),
            // Anyone can send a datagram, so one that is not the issuer's ends nothing.
            Err(_) => {}
        }
    }
    outcome
}

fn report(installed: &Installed) {
    let what = installed.ltkm.as_ref().map_or("an LTKM".into(), describe_ltkm);
    say!("The card took {what}{}.", if installed.verified == Verified::Returned { ", and verified it" } else { "" });
    if let Verified::Failed(error) = &installed.verified {
        note!("bcast: the key is usable, but the card's verification was not returned: {error}");
    }
}
