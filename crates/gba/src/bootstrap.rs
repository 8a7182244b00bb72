//! Bootstrapping: HTTP Digest AKA with the BSF (TS 24.109, clause 4; RFC 3310).

use bcast_card::{
    Card, Transport,
    gba::{Bootstrap, ChallengeAnswer},
};
use bcast_text::{Hex, to_base64};

use crate::{
    Error, Http, Party, Response,
    http::{Call, parse_url},
    wire::{
        digest::{AKA_ALGORITHM, AUTH_INT, Parameters},
        parse_bootstrapping_info,
    },
};

/// One resynchronisation should do; a second allows for another program's using the card meanwhile.
const MAX_CHALLENGES: usize = 3;

/// Agrees a new key between the card and the BSF, whose URL by default follows from the IMSI (TS 23.003, 16.2).
pub fn bootstrap<T: Transport>(card: &mut Card<T>, http: &dyn Http, bsf: Option<&str>) -> Result<Bootstrap, Error> {
    let identity = card.identity()?;
    let (impi, home) = (identity.impi(), identity.bsf_host());
    let call = Call { party: Party::Bsf, url: parse_url(bsf.unwrap_or(&home), Party::Bsf)?, body: None };
    let opening = [("username", &*impi), ("realm", &home), ("nonce", ""), ("uri", call.target()), ("response", "")];
    let mut credentials = opening.into_iter().fold(Parameters::default(), |all, (name, value)| all.with(name, value));
    for _ in 0..MAX_CHALLENGES {
        let response = call.send(http, Some(format!("Digest {credentials}")))?;
        let challenge = call.challenge(&response, |challenge| {
            challenge.get("algorithm").is_some_and(|name| name.eq_ignore_ascii_case(AKA_ALGORITHM))
        })?;
        let nonce = challenge.get("nonce").and_then(|nonce| bcast_text::base64(nonce).ok()).unwrap_or_default();
        // The server may add data of its own after the two.
        let [rand, autn, ..] = nonce.as_chunks().0 else {
            return Err(call.malformed("its nonce is not RAND and AUTN"));
        };
        let res = match card.gba_challenge(rand, autn)? {
            ChallengeAnswer::Response(res) => res,
            ChallengeAnswer::Resynchronise(auts) => {
                credentials = call.sign(&challenge, &impi, b"")?.with("auts", &to_base64(&auts));
                continue;
            }
        };
        let credentials = call.sign(&challenge, &impi, res.expose())?;
        let response = call.send(http, Some(format!("Digest {credentials}")))?;
        if response.status != 200 {
            return Err(call.unexpected(&response));
        }
        if reply_is_authentic(&response, &credentials, res.expose()) != Some(true) {
            return Err(Error::ReplyNotAuthentic(Party::Bsf));
        }
        let info = parse_bootstrapping_info(&response.body);
        let (btid, lifetime) =
            info.ok_or_else(|| call.malformed("it is not BootstrappingInfo with a btid and a lifetime"))?;
        let bootstrap = Bootstrap { rand: *rand, btid, lifetime };
        card.gba_store(&bootstrap)?;
        return Ok(bootstrap);
    }
    Err(Error::OutOfStep)
}

/// Whether the key's time is up. A lifetime that cannot be read leaves it to the issuer to say so.
pub(crate) fn has_expired(bootstrap: &Bootstrap) -> bool {
    // An XML dateTime need not have a zone; the BSF's is UTC.
    let end = bootstrap.lifetime.parse().or_else(|_| format!("{}Z", bootstrap.lifetime).parse::<jiff::Timestamp>());
    end.is_ok_and(|end| end <= jiff::Timestamp::now())
}

/// `None` if the reply has no `rspauth`.
pub(crate) fn reply_is_authentic(response: &Response, credentials: &Parameters, password: &[u8]) -> Option<bool> {
    let info = response
        .header_values("authentication-info")
        .filter_map(Parameters::parse)
        .find(|info| info.get("rspauth").is_some())?;
    Some(info.proves("rspauth", &credentials.digest(password, "", &response.body)))
}

impl Call<'_> {
    /// The first challenge of a 401 that is `ours`.
    pub(crate) fn challenge(
        &self,
        response: &Response,
        ours: impl Fn(&Parameters) -> bool,
    ) -> Result<Parameters, Error> {
        if response.status != 401 {
            return Err(self.unexpected(response));
        }
        let mut challenges = response.header_values("www-authenticate").filter_map(Parameters::parse);
        challenges.find(ours).ok_or_else(|| self.malformed("it has no Digest challenge for GBA"))
    }

    /// The credentials that answer a challenge. Without `auth-int` the bodies would be unprotected, so it is required.
    pub(crate) fn sign(&self, challenge: &Parameters, user: &str, password: &[u8]) -> Result<Parameters, Error> {
        if !challenge.get("qop").unwrap_or_default().split(',').any(|qop| qop.trim().eq_ignore_ascii_case(AUTH_INT)) {
            return Err(self.malformed("its challenge does not offer qop auth-int"));
        }
        let mut cnonce = [0; 16];
        getrandom::fill(&mut cnonce)
            .map_err(|error| Error::System(format!("the system gives no random numbers: {error}")))?;
        let mut credentials = Parameters::default().with("username", user);
        for name in ["realm", "nonce", "opaque", "algorithm"] {
            if let Some(value) = challenge.get(name) {
                credentials = credentials.with(name, value);
            }
        }
        let credentials = credentials
            .with("uri", self.target())
            .with("qop", AUTH_INT)
            .with("nc", "00000001")
            .with("cnonce", &Hex(&cnonce).to_string());
        let response = credentials.digest(password, self.method(), self.content());
        Ok(credentials.with("response", &response))
    }
}
