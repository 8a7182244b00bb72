//! Cases as files, for terminals and cards that the laboratory cannot drive.

use std::{collections::BTreeMap, fs, io, path::Path};

use bcast_card::{
    Card, FixedPins, Pin,
    gba::{Bootstrap, ChallengeAnswer, naf_id},
};
use bcast_mikey::Ltkm;
use bcast_text::Hex;
use bcast_uicc::{
    Uicc,
    aka::{Subscriber, Variant},
};
use serde_json::{Value, json};

use crate::{
    Case, Error, Laboratory, WatchedCard,
    card::{CardCase, own_profile},
    catalogue::Script,
    error::Mistake,
    journal::{Journal, Pages},
    message::derive,
    report::json::{case_fields, pretty},
    terminal::{
        CAPTURE, Issuer, SDP, TerminalCase,
        air::{Broadcast, Channels},
        judge, numbered,
        stage::{MPD, Stage, clear_clip},
        write_files,
    },
};

/// Where an exported service expects its STKM server and its key issuer.
const ORIGIN: &str = "http://127.0.0.1:8080";
const INDEX: &str = "cases.json";

type Files = BTreeMap<String, Vec<u8>>;

impl Laboratory {
    /// Writes each case into a folder of its ID's name, and then `cases.json`. The bytes depend on the seed alone.
    ///
    /// `folder` must be new or empty, so that no file of another export can be taken for this one's.
    pub fn export(&self, folder: &Path) -> Result<(), Error> {
        fs::create_dir_all(folder).map_err(Error::file(folder))?;
        if fs::read_dir(folder).map_err(Error::file(folder))?.next().is_some() {
            return Err(Error::NotEmpty(folder.into()));
        }
        let write_case = |case: &Case| {
            let (mut files, details) = match &case.script {
                Script::Terminal(script) => self.terminal_files(script).map_err(|problem| case.mistake(problem))?,
                Script::Card(script) => self.card_files(case, script)?,
            };
            let mut expected = case_fields(case);
            expected.extend(details.as_object().cloned().unwrap_or_default());
            expected.insert("format".into(), 1.into());
            files.insert("expected.json".into(), pretty(&expected.into()).into());
            write_files(folder, files.into_iter().map(|(name, bytes)| (format!("{}/{name}", case.id), bytes)))
        };
        self.in_parallel(write_case, |()| {})?;
        let cases: Vec<_> = self.catalogue.cases().iter().map(case_fields).collect();
        write_files(folder, [(INDEX.into(), pretty(&json!({ "format": 1, "seed": self.seed, "cases": cases })).into())])
    }

    fn card_files(&self, case: &Case, script: &CardCase) -> Result<(Files, Value), Error> {
        let profile = own_profile(self.seed).map_err(|problem| case.mistake(problem))?;
        let files = [
            ("card.toml", profile.to_toml().to_string()),
            ("transcript.apdu", transcript(&self.run_on_own_card(case, script)?.1)),
        ];
        let risks: Vec<_> = case.risks().iter().map(|risk| risk.flag()).collect();
        Ok((
            files.map(|(name, text)| (name.into(), text.into())).into(),
            json!({ "expected": script.expectations(), "risks": risks }),
        ))
    }

    fn terminal_files(&self, script: &TerminalCase) -> Result<(Files, Value), Mistake> {
        let stage = Stage::new(script, ORIGIN, Channels::MULTICAST, self.seed)?;
        let (air, (held, given)) = (Broadcast::of(&stage), stage.split_ltkms());
        let mut files = stage.service.files.clone();
        files.extend(stage.handouts(Some(&air).filter(|_| script.service.broadcast))?);
        files.extend(numbered("stkm", stage.keys.iter().map(|key| key.stkm.clone())));
        files.extend(numbered("stkm-before", stage.keys.iter().flat_map(|key| key.before.clone())));
        files.extend(numbered("ltkm-held", held));
        files.insert("card.toml".into(), stage.profile.to_toml().as_bytes().into());
        files.insert("card.state".into(), card_state(&stage)?);
        files.insert("transcript.apdu".into(), transcript(&converse(&stage, self.seed)?).into());
        if !stage.keys.is_empty() {
            files.insert("network.toml".into(), stage.offer().to_toml().as_bytes().into());
        }
        let mut segments = BTreeMap::<_, Vec<_>>::new();
        for stream in &stage.service.streams {
            for segment in &stream.segments {
                let verdict = script.expect.is_clear(segment.number as u32);
                let name = verdict.map_or("either", |clear| if clear { "clear" } else { "withheld" });
                segments.entry(name).or_default().push(&segment.part.path);
            }
            let paths = stream.init.iter().chain(stream.segments.iter().map(|segment| &segment.part));
            files.extend(paths.map(|part| (format!("clear/{}", part.path), clear_clip()[&part.path].clone())));
        }
        let details = json!({
            "given": {
                "source": if script.service.broadcast { SDP } else { MPD },
                "capture": script.service.broadcast.then_some(CAPTURE),
                "ltkm": (!given.is_empty()).then_some("ltkm"),
                "stkm": (script.service.stkms == crate::terminal::Stkms::Given).then_some("stkm"),
                "pin": script.given.pin,
                "parental_pin": script.given.parental_pin,
                "tbk": stage.given_tbk(),
                "output": script.given.destination.to_string(),
                "server": stage.needs_server().then_some(ORIGIN),
                "issuer": script.service.issuer.name(),
                "card_faults": script.card.fault_names,
                "card_protocol": script.card.protocol.map(|protocol| format!("{protocol:?}").replace('T', "T=")),
            },
            "segments": segments,
            "expected": judge::expectations(&stage),
        });
        Ok((files, details))
    }
}

/// The state of the card as the case finds it.
fn card_state(stage: &Stage) -> Result<Vec<u8>, Mistake> {
    let desk = tempfile::tempdir()?;
    let path = desk.path().join("state");
    stage.prepare(Uicc::with_state(&stage.profile, &path)?)?;
    // A card that nothing has happened to has saved nothing, and an empty state is a new card's.
    fs::read(path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error.into()) })
}

/// One right conversation: discovery, bootstrapping if there is an issuer, the LTKMs, and each STKM in its order.
fn converse(stage: &Stage, seed: u64) -> Result<Pages, Mistake> {
    let (journal, given) = (Journal::default(), &stage.case.given);
    let pin = |digits: &Option<String>| Pin::new(digits.as_ref()?).ok();
    let watched = WatchedCard { card: stage.prepare(Uicc::new(&stage.profile))?, journal: journal.clone() };
    // The refusals that end or fill the conversation are what the transcript is there to show.
    if let Ok(mut card) = Card::open(watched, FixedPins { card: pin(&given.pin), parental: pin(&given.parental_pin) }) {
        let subscribes = stage.case.service.issuer != Issuer::Absent;
        let ltkms = if subscribes { subscribe(stage, &mut card, seed)? } else { stage.split_ltkms().1 };
        ltkms.iter().for_each(|ltkm| drop(card.send_ltkm(ltkm)));
        for key in stage.teks_of(None).into_iter().map(|tek| &stage.keys[tek]) {
            key.before.iter().chain([&key.stkm]).any(|stkm| card.send_stkm(stkm).is_ok());
        }
    }
    Ok(journal.take())
}

/// The card's part in GBA, with challenges that follow from the seed. Returns the LTKMs under the new SMK.
fn subscribe(stage: &Stage, card: &mut Card<WatchedCard>, seed: u64) -> Result<Vec<Vec<u8>>, Mistake> {
    let (profile, issuer, gba_u) = (&stage.profile, &stage.options.issuer, card.info()?.gba_u);
    let (subscriber, rand) = (Subscriber::new(profile.k.clone(), profile.opc.clone()), derive(seed, "challenge"));
    let vector = |sqn| subscriber.vector(&rand, sqn, [0; 2], if gba_u { Variant::GbaU } else { Variant::Plain });
    if let ChallengeAnswer::Resynchronise(_) = card.gba_challenge(&rand, &vector(32).autn)? {
        card.gba_challenge(&rand, &vector(u64::from(stage.case.card.sqn.unwrap_or(0)) + 32).autn)?;
    }
    if stage.case.service.issuer == Issuer::ForgedBsf {
        return Ok(Vec::new());
    }
    let btid = format!("{}@bsf.bcast.example", bcast_text::to_base64(&rand));
    card.gba_store(&Bootstrap { rand, btid: btid.clone(), lifetime: "2099-01-01T00:00:00Z".into() })?;
    card.gba_request_key(issuer)?;
    let (master, impi, naf) = (vector(0).master, profile.identity.impi(), naf_id(issuer));
    let smk = if gba_u { master.internal(impi.as_bytes(), &naf) } else { master.external(impi.as_bytes(), &naf) };
    let sealed = stage.service.seks.iter().flat_map(|sek| sek.ltkms.iter().map(move |ltkm| (sek, ltkm)));
    let reseal = |(sek, old): (&bcast_packager::Sek, &Vec<u8>)| {
        let mut ltkm = Ltkm::parse(old)?.into_fields();
        ltkm.btid.clone_from(&btid);
        Ok(ltkm.seal(&smk, Some(&sek.key))?)
    };
    sealed.map(reseal).collect()
}

/// Commands after `>` and answers after `<`, unmasked so that they can be replayed: the keys are the laboratory's.
fn transcript(pages: &Pages) -> String {
    let (mut text, mut decoder) = (String::new(), bcast_card::trace::Decoder::default());
    for apdu in &pages.apdus {
        let event = decoder.decode(&apdu.command, Ok(&apdu.response));
        let [command, response] = [&apdu.command, &apdu.response].map(|bytes| Hex(bytes).to_string().to_uppercase());
        text += &match response.is_empty() {
            true => format!("# {}: the card is reset or removed\n> {command}\n<\n", event.request),
            false => format!("# {}: {}\n> {command}\n< {response}\n", event.request, event.reply),
        };
    }
    text
}
