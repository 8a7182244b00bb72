//! The bootstrapping server (TS 24.109, clause 4).

use bcast_gba::{
    Response,
    wire::{
        BOOTSTRAP_TYPE, bootstrapping_info,
        digest::{AKA_ALGORITHM, Parameters},
    },
};
use bcast_text::to_base64;
use bcast_uicc::aka::{self, Variant, Vector};
use jiff::Timestamp;

use crate::{
    Event,
    operator::{Association, Incoming, Operator, Refusal, challenge, random, remember},
};

const MAX_OPEN_CHALLENGES: usize = 8;
/// Leaves the five index bits of TS 33.102, annex C, at zero.
const SQN_STEP: u64 = 32;

fn nonce_of(vector: &Vector) -> String {
    to_base64([vector.master.rand, vector.autn].as_flattened())
}

impl Operator {
    pub(crate) fn serve_bsf(&mut self, request: &Incoming<'_>) -> Result<Response, Refusal> {
        let credentials =
            request.authorization.as_ref().ok_or((400, "bootstrapping begins with the IMPI as a Digest username"))?;
        let subscriber =
            self.subscribers.iter_mut().find(|it| credentials.get("username") == Some(&it.profile.identity.impi()));
        let subscriber = subscriber.ok_or((403, "the BSF does not know this IMPI"))?;
        let secrets = aka::Subscriber::new(subscriber.profile.k.clone(), subscriber.profile.opc.clone());
        let realm = &self.config.bsf_name;

        // A challenge is answered once, rightly or not.
        let answered =
            subscriber.challenges.iter().position(|vector| credentials.get("nonce") == Some(&nonce_of(vector)));
        match (answered.and_then(|index| subscriber.challenges.remove(index)), credentials.get("auts")) {
            (None, _) => {}
            (Some(vector), Some(auts)) => {
                let auts = bcast_text::base64(auts)
                    .ok()
                    .and_then(|auts| auts.try_into().ok())
                    .filter(|_| request.is_signed(realm, b""));
                subscriber.sqn = auts
                    .and_then(|auts| secrets.resynchronise(&vector.master.rand, &auts))
                    .ok_or((403, "the AUTS is wrong"))?;
                (self.observer)(Event::Resynchronised(subscriber.imsi()));
            }
            (Some(vector), None) if request.is_signed(realm, vector.res.expose()) => {
                let expires = Timestamp::now().checked_add(self.config.key_lifetime).unwrap_or(Timestamp::MAX);
                let btid = format!("{}@{realm}", to_base64(&vector.master.rand));
                let body = bootstrapping_info(&btid, &format!("{expires:.0}"));
                subscriber.association = Some(Association { btid, master: vector.master, expires, counter: 0 });
                (self.observer)(Event::Bootstrapped(subscriber.imsi()));
                return Ok(request.signed_reply(vector.res.expose(), BOOTSTRAP_TYPE, body.into()));
            }
            (Some(_), None) => return Err((403, "the response to the challenge is wrong")),
        }

        subscriber.sqn = ((subscriber.sqn / SQN_STEP + 1) * SQN_STEP).min(aka::MAX_SQN);
        let variant = if subscriber.has_gba_u() { Variant::GbaU } else { Variant::Plain };
        let vector = secrets.vector(&random()?, subscriber.sqn, [0; 2], variant);
        let parameters = Parameters::default()
            .with("realm", realm)
            .with("nonce", &nonce_of(&vector))
            .with("algorithm", AKA_ALGORITHM);
        remember(&mut subscriber.challenges, vector, MAX_OPEN_CHALLENGES);
        Ok(challenge(parameters))
    }
}
