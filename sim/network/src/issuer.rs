//! The key issuer: registration, key requests and verifications.

use std::net::SocketAddr;

use bcast_card::gba::{naf_id, terminal_request_key};
use bcast_gba::{
    Response,
    wire::{self, IssuerRequest, REALM_PREFIX, digest::Parameters, parts},
};
use bcast_mikey::{KeyDomain, Ltkm, Secret, SekId, Smk, Verification};
use bcast_text::Hex;
use bcast_uicc::Report;
use jiff::Timestamp;

use crate::{
    Delivery, Event,
    operator::{Incoming, Operator, Refusal, Subscriber, challenge, random, remember},
};

const MAX_OPEN_NONCES: usize = 1024;
const MAX_UNVERIFIED: usize = 4096;
const MAX_SERVICES: usize = 256;

impl Subscriber {
    /// The SMK and the request key, while the bootstrapped key lasts.
    fn keys(&self, issuer: &str) -> Option<(Smk, Secret<32>)> {
        let master = &self.association.as_ref().filter(|it| Timestamp::now() < it.expires)?.master;
        let (impi, naf) = (self.profile.identity.impi(), naf_id(issuer));
        let external = master.external(impi.as_bytes(), &naf);
        Some(if self.has_gba_u() {
            (master.internal(impi.as_bytes(), &naf), external)
        } else {
            (external.clone(), terminal_request_key(&external))
        })
    }
}

impl Operator {
    pub(crate) fn serve_issuer(&mut self, request: &Incoming<'_>) -> Result<Response, Refusal> {
        let realm = format!("{REALM_PREFIX}{}", self.config.service.issuer);
        let given = |name| request.authorization.as_ref().and_then(|credentials| credentials.get(name));
        let signer = self.subscribers.iter().enumerate().find_map(|(index, subscriber)| {
            subscriber.association.as_ref().filter(|it| given("username") == Some(&it.btid))?;
            let password = wire::password(&subscriber.keys(&self.config.service.issuer)?.1);
            request.is_signed(&realm, password.as_bytes()).then_some((index, password))
        });
        // A nonce serves once, so that a purchase cannot be replayed.
        let open = self.nonces.iter().position(|nonce| given("nonce") == Some(nonce));
        let (subscriber, password) = match (signer, open.and_then(|index| self.nonces.remove(index))) {
            (Some(signer), Some(_)) => signer,
            (signer, _) => {
                if signer.is_none() && request.authorization.is_some() {
                    (self.observer)(Event::Refused {
                        status: 401,
                        reason: "the B-TID is unknown or expired, or the digest is wrong",
                    });
                }
                let nonce = Hex(&random::<16>()?).to_string();
                let parameters =
                    Parameters::default().with("realm", &realm).with("nonce", &nonce).with("algorithm", "MD5");
                remember(&mut self.nonces, nonce, MAX_OPEN_NONCES);
                return Ok(challenge(if signer.is_some() { parameters.with("stale", "true") } else { parameters }));
            }
        };

        let asked = request.query("requesttype").and_then(|kind| IssuerRequest::parse(&kind, request.body));
        let mut ltkms = Vec::new();
        match asked {
            Some(IssuerRequest::Register(services)) => self.register(subscriber, services, true)?,
            Some(IssuerRequest::Deregister(services)) => self.register(subscriber, services, false)?,
            Some(IssuerRequest::Verification(message)) => self.take_verification(&message)?,
            Some(IssuerRequest::Keys(_)) if self.subscribers[subscriber].services.is_empty() => {
                return Err((403, "register before asking for a key"));
            }
            Some(IssuerRequest::Keys(wanted)) => {
                let push_to = if let Delivery::Push(port) = self.config.delivery {
                    Some((request.peer, port).into())
                } else {
                    None
                };
                ltkms = self.deliver(subscriber, &wanted, push_to)?;
            }
            _ => return Err((400, "the requesttype is unknown, or the body is not base64 of its XML")),
        }
        let (content_type, body) =
            if ltkms.is_empty() { ("text/plain".into(), Vec::new()) } else { parts::emit(&ltkms) };
        Ok(request.signed_reply(password.as_bytes(), &content_type, body))
    }

    fn register(&mut self, subscriber: usize, services: Vec<String>, joining: bool) -> Result<(), Refusal> {
        let offered = &self.config.service.service_ids;
        if !offered.is_empty() && !services.iter().all(|service| offered.contains(service)) {
            return Err((404, "there is no such service"));
        }
        let subscriber = &mut self.subscribers[subscriber];
        for service in services {
            subscriber.services.retain(|held| *held != service);
            if joining {
                remember(&mut subscriber.services, service.clone(), MAX_SERVICES);
            }
            (self.observer)(if joining { Event::Registered } else { Event::Deregistered }(subscriber.imsi(), service));
        }
        Ok(())
    }

    /// Seals the LTKMs of the keys wanted, and pushes them or returns them. Key number 0 means all of its group.
    pub(crate) fn deliver(
        &mut self,
        subscriber: usize,
        wanted: &[(KeyDomain, SekId)],
        push_to: Option<SocketAddr>,
    ) -> Result<Vec<Vec<u8>>, Refusal> {
        let (service, subscriber) = (&self.config.service, &mut self.subscribers[subscriber]);
        let (imsi, keys) = (subscriber.imsi(), subscriber.keys(&service.issuer));
        let ((smk, _), association) =
            keys.zip(subscriber.association.as_mut()).ok_or((401, "the subscriber must bootstrap first"))?;
        let is_wanted =
            |domain, id: SekId| wanted.contains(&(domain, id)) || wanted.contains(&(domain, SekId { number: 0, ..id }));
        let keys: Vec<_> = service.keys.iter().filter(|key| is_wanted(key.domain, key.id)).collect();
        if keys.is_empty() {
            return Err((404, "there is no such key"));
        }
        let mut replied = Vec::new();
        for key in keys {
            for right in key.rights.iter().map(Some).chain(key.rights.is_empty().then_some(None)) {
                association.counter = association.counter.wrapping_add(1);
                let mut ltkm =
                    Ltkm::new(key.domain, key.id, association.counter, &key.rand, &service.issuer, &association.btid);
                (ltkm.csb_id, ltkm.wants_verification, ltkm.bcast) =
                    (u32::from_be_bytes(random()?), self.config.verification, right.cloned());
                let message =
                    ltkm.seal(&smk, Some(&key.key)).map_err(|_| (500, "a key's figures do not fit an LTKM"))?;
                match push_to {
                    Some(address) => self
                        .udp
                        .send_to(&message, address)
                        .map(drop)
                        .map_err(|_| (500, "the LTKM could not be pushed"))?,
                    None => replied.push(message),
                }
                remember(&mut self.unverified, (ltkm, smk.clone(), imsi.clone()), MAX_UNVERIFIED);
                (self.observer)(Event::LtkmSent {
                    imsi: imsi.clone(),
                    domain: key.domain,
                    sek: key.id,
                    pushed_to: push_to,
                });
            }
        }
        Ok(replied)
    }

    pub(crate) fn take_verification(&mut self, message: &[u8]) -> Result<(), Refusal> {
        let verification = Verification::parse(message).map_err(|_| (400, "this is not a verification message"))?;
        let answered = self.unverified.iter().position(|(ltkm, smk, _)| {
            (ltkm.csb_id, ltkm.counter) == (verification.csb_id, verification.counter)
                && verification.verify(ltkm, smk).is_ok()
        });
        let (ltkm, _, imsi) = answered
            .and_then(|index| self.unverified.remove(index))
            .ok_or((400, "the verification answers no LTKM of ours"))?;
        (self.observer)(Event::Verified { imsi, sek: ltkm.sek, report: verification.report.and_then(Report::parse) });
        Ok(())
    }
}
