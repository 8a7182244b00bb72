//! One stream's way to its keys: its signalling, the key systems, the STKM server and the card.

use super::{Context, Used};
use crate::{Error, ErrorKind, KeyQuery, Keyring, fetch::Small, source::shown, status::lock};
use bcast_dash::{Representation, playready};
use bcast_media::{KeyId, KeyRequest, Keys, Signal};
use bcast_mikey::{Key, Kid};
use bcast_terminal::{KeyMap, Limits, Need, Origin, Refusal};
use std::{sync::Mutex, thread, time::Duration};
use url::Url;

/// The most other key systems that a message names.
const MAX_NAMED: usize = 8;
/// The most keys that one file is said to use.
const MAX_LISTED: usize = 256;

#[derive(Clone)]
pub(crate) struct MediaKeys {
    map: KeyMap,
    /// As the latest MPD has it.
    track: Option<Representation>,
    playready: Option<playready::Header>,
    /// The other key systems that the media offers.
    others: Vec<&'static str>,
}

impl MediaKeys {
    pub fn new() -> Self {
        Self { map: KeyMap::new(&Limits::default()), track: None, playready: None, others: Vec::new() }
    }

    /// Takes the MPD's signalling, if it has changed.
    pub fn follow(&mut self, keyring: &Keyring, track: &Representation) {
        let (protection, old) = (track.protection(), self.track.replace(track.clone()));
        if old.is_some_and(|old| old.protection().smartcard().eq(protection.smartcard())) {
            return;
        }
        self.map.forget_pssh_data();
        // The nearest descriptor goes last, and so wins.
        for descriptor in protection.smartcard().collect::<Vec<_>>().into_iter().rev() {
            let Some(data) = &descriptor.pssh_data else { continue };
            let is_explicit = bcast_media::Obpd::parse(data).is_ok_and(|obpd| obpd.stkm_kids.is_some());
            let kids =
                if descriptor.kids.is_empty() && is_explicit { protection.default_kids() } else { &descriptor.kids };
            // The map remembers a fault, and gives it if a key is missing.
            let _ = keyring.with_terminal(|terminal, now| self.map.push_pssh_data(terminal, now, kids, data));
        }
    }

    pub fn signal(&mut self, keyring: &Keyring, signal: &Signal<'_>) {
        let _ = keyring.with_terminal(|terminal, now| self.map.push_signal(terminal, now, signal));
        let Signal::Pssh(pssh) = signal else { return };
        if pssh.system_id == playready::SYSTEM_ID {
            let header = playready::Object::parse(pssh.data).ok().and_then(|object| object.header);
            self.playready = header.or(self.playready.take());
        }
        if pssh.obpd().is_none() {
            let name = bcast_dash::system_name(&Kid(pssh.system_id).to_string());
            self.others.extend(name.filter(|name| !self.others.contains(name)));
        }
    }

    /// A key, without waiting for the card.
    pub fn key(&self, context: Context<'_>, request: &KeyRequest, used: &mut Used) -> Result<Key, Error> {
        let kid = match request.id {
            KeyId::Kid(kid) => Some(kid),
            _ => None,
        };
        let key = match context.keyring.key_from_systems(KeyQuery::Media(request))? {
            Some(key) => key,
            None => {
                let need = self
                    .map
                    .need(request, context.output)
                    .map_err(|refusal| self.unmapped(context, request, refusal))?;
                self.card_key(context, &need, kid, used)?
            }
        };
        // The MPD's header outranks the media's (PlayReady 2.2.2).
        let from_mpd = self.track.as_ref().and_then(|track| track.protection().playready()?.header());
        match kid
            .and_then(|kid| from_mpd.into_iter().chain(&self.playready).find_map(|header| header.check_key(kid, &key)))
        {
            Some(false) => Err(Error::new(
                ErrorKind::Integrity,
                format_args!(
                    "the key for {} does not match the checksum in the PlayReady header; it is the wrong key",
                    request.id
                ),
            )),
            _ => Ok(key),
        }
    }

    fn unmapped(&self, context: Context<'_>, request: &KeyRequest, refusal: Refusal) -> Error {
        let protection = self.track.as_ref().map(Representation::protection);
        let mut others = protection.map(|protection| protection.other_systems()).unwrap_or_default();
        others.extend(self.others.iter().filter(|name| !others.contains(name)).collect::<Vec<_>>());
        others.truncate(MAX_NAMED);
        let is_ours = protection.is_some_and(|protection| protection.smartcard().next().is_some());
        let no_key = |why: &str| {
            Error::new(
                ErrorKind::NoKey,
                format_args!("there is no key for {request}{why}; if you have it, give it with --key"),
            )
        };
        match refusal {
            Refusal::Unmapped(_) if !is_ours && !others.is_empty() => no_key(&format!(
                ": the service offers only {}, and bcast acquires no licence from those",
                others.join(", ")
            )),
            Refusal::Unmapped(_) if !is_ours && !context.keyring.has_card() => no_key(""),
            Refusal::OtherProfile => no_key(", which no smartcard holds"),
            refusal => refusal.into(),
        }
    }

    pub fn need_for_kid(&self, context: Context<'_>, kid: Kid) -> Result<Need, Error> {
        Ok(self.map.need_for_kid(kid, context.output)?)
    }

    /// A key from the card, whose STKM is fetched if none that is of use has come.
    pub fn card_key(&self, context: Context<'_>, need: &Need, kid: Option<Kid>, used: &mut Used) -> Result<Key, Error> {
        if !used.keys.contains(&need.id) && used.keys.len() < MAX_LISTED {
            used.keys.push(need.id);
        }
        let ask = || context.keyring.key_from_card(need, self.map.issuer_url());
        let key = ask().or_else(|error| match self.stkm_url(kid.unwrap_or(need.id.implicit_kid()), need) {
            Some(url) if lacks_stkm(&error) => match fetch_stkm(context, &url, need) {
                Ok(()) => ask(),
                Err(unfetched) if context.on_air || self.track.as_ref().is_some_and(has_key_stream) => {
                    Err(error.with_remark(unfetched))
                }
                Err(unfetched) => Err(unfetched),
            },
            _ => Err(error),
        });
        let key = key.map_err(|error| match error.refusal() {
            Some(refusal) if self.map.explain(refusal.clone()) != *refusal => self.map.explain(refusal.clone()).into(),
            _ => error,
        })?;
        used.protection = used.protection.min(key.rules.protection);
        Ok(key.key)
    }

    fn stkm_url(&self, kid: Kid, need: &Need) -> Option<Url> {
        self.track.as_ref()?.protection().smartcard().find_map(|it| it.http.as_ref()?.stkm_url(kid, Some(need.id)))
    }

    /// Fetches the STKMs of the MPD's default keys, so that they can go to the card before a later one does.
    pub fn gather_default_stkms(&self, context: Context<'_>) {
        for &kid in self.track.iter().flat_map(|track| track.protection().default_kids()) {
            if let Ok(need) = self.need_for_kid(context, kid)
                && context.keyring.with_terminal(|terminal, _| terminal.stkms_for(need.id).next().is_none())
                && let Some(url) = self.stkm_url(kid, &need).filter(|_| context.keyring.has_card())
            {
                // If the key is really needed, the failure is met again.
                let _ = fetch_stkm(context, &url, &need);
            }
        }
    }
}

fn has_key_stream(track: &Representation) -> bool {
    track.protection().smartcard().any(|it| it.udp.is_some() || it.flute.is_some())
}

fn lacks_stkm(error: &Error) -> bool {
    matches!(
        error.refusal(),
        Some(Refusal::NoStkm(_) | Refusal::Expired(_) | Refusal::UnknownVersion { .. } | Refusal::Message(_))
    ) || error.card_error() == Some(&bcast_card::Error::WrongMac)
}

fn fetch_stkm(context: Context<'_>, url: &Url, need: &Need) -> Result<(), Error> {
    let Some(fetcher) = context.fetcher else { return Ok(()) };
    let small = Small { url, version: Some(u128::from_be_bytes(need.id.implicit_kid().0)), live: context.live };
    let id = take_stkm(context.keyring, url, fetcher.secret(&small)?.expose())?;
    if id != need.id {
        // A URL that always gives the current STKM has yet to move on.
        fetcher.doubt(&small);
    }
    Ok(())
}

/// Hands the terminal an STKM that a server gave raw, or as hex or base64.
pub(super) fn take_stkm(keyring: &Keyring, url: &Url, body: &[u8]) -> Result<bcast_mikey::StkmKid, Error> {
    let message = bcast_text::binary(body).map_err(|error| Error::malformed(error).at(shown(url)))?;
    keyring
        .with_terminal(|terminal, now| terminal.push_stkm(now, &message, Origin::Given))
        .map_err(|refusal| Error::from(refusal).at(shown(url)))
}

/// Keys for a stream that is decrypted in one go: each request waits for the card.
pub(crate) struct BlockingKeys<'a> {
    pub context: Context<'a>,
    pub keys: &'a mut MediaKeys,
    /// Shared, as the stream is written on another thread.
    pub used: &'a Mutex<Used>,
    /// How long an absent card is waited for.
    pub patience: Duration,
}

impl Keys for BlockingKeys<'_> {
    type Error = Error;

    fn signal(&mut self, signal: Signal<'_>) {
        self.keys.signal(self.context.keyring, &signal);
    }

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Error> {
        const PAUSE: Duration = Duration::from_millis(50);
        let (keyring, mut waited) = (self.context.keyring, Duration::ZERO);
        loop {
            let outcome = self.keys.key(self.context, request, &mut lock(self.used));
            match outcome {
                Err(error) if error.may_pass() && keyring.serve() => {}
                Err(error) if error.awaits_card() && waited < self.patience => {
                    thread::sleep(PAUSE);
                    keyring.with_clock(|clock| clock.catch_up(PAUSE));
                    waited += PAUSE;
                }
                outcome => return outcome,
            }
        }
    }
}
