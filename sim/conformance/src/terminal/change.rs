//! What a case changes in a service after it has been packaged.

use bcast_media::{Access, Obpd, StkmKidList, sea};
use bcast_mikey::{Ltkm, Stkm, bind_to_terminal};
use bcast_packager::{Encryption, Tek};
use bcast_text::{Hex, to_base64};
use bcast_uicc::settings::Table;

use super::{
    fragments,
    stage::{MPD, Stage, clear_clip},
};
use crate::{
    catalogue::fields::{Fields, Read},
    error::Mistake,
    message::Craft,
};

/// Keeps an edit that multiplies itself from filling the memory.
const MAX_MPD: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Change {
    /// The segment that it concerns, 0 being the initialization segment; all media segments if absent.
    segment: Option<u32>,
    action: Action,
}

#[derive(Clone, Debug)]
enum Action {
    Stkm { craft: Craft, before: bool },
    Ltkm { craft: Craft, before: bool },
    Replay,
    OverridePssh,
    SpellKids(Spelling),
    EditMpd { find: String, put: String },
    PutFile { path: String, contents: Option<Vec<u8>> },
    Encrypt { iv: Vec<u8>, aad: Vec<u8> },
    LeaveClear,
    SplitFragment,
    CounterMode,
    MoveFile { path: String, to: String },
    FlipLastBit,
    Append(Vec<u8>),
}

#[derive(Clone, Copy, Debug)]
enum Spelling {
    Hex,
    Base64,
    Spaces,
}

type Reader = fn(&mut Table<'_>) -> Read<Action>;

const ACTIONS: [(&str, Reader); 15] = [
    ("stkm", |table| Ok(Action::Stkm { craft: Craft::read_stkm(table)?, before: table.flag("before")? })),
    ("ltkm", |table| Ok(Action::Ltkm { craft: Craft::read_ltkm(table)?, before: table.flag("before")? })),
    ("replay", |_| Ok(Action::Replay)),
    ("override-pssh", |_| Ok(Action::OverridePssh)),
    ("spell-kids", |table| {
        let spellings = [("hex", Spelling::Hex), ("base64", Spelling::Base64), ("spaces", Spelling::Spaces)];
        table.need("as", |table, name| table.choice(name, &spellings)).map(Action::SpellKids)
    }),
    ("edit-mpd", |table| {
        Ok(Action::EditMpd { find: table.need("find", Fields::string)?, put: table.need("put", Table::text)?.into() })
    }),
    ("put-file", |table| {
        let contents = table.bytes("hex")?.or(table.string("text")?.map(String::into_bytes));
        Ok(Action::PutFile { path: read_path(table, "path")?, contents: Some(contents.unwrap_or_default()) })
    }),
    ("remove-file", |table| Ok(Action::PutFile { path: read_path(table, "path")?, contents: None })),
    ("encrypt", |table| {
        Ok(Action::Encrypt { iv: table.need("iv", Fields::bytes)?, aad: table.bytes("aad")?.unwrap_or_default() })
    }),
    ("leave-clear", |_| Ok(Action::LeaveClear)),
    ("split-fragment", |_| Ok(Action::SplitFragment)),
    ("counter-mode", |_| Ok(Action::CounterMode)),
    ("move-file", |table| Ok(Action::MoveFile { path: read_path(table, "path")?, to: read_path(table, "to")? })),
    ("flip-last-bit", |_| Ok(Action::FlipLastBit)),
    ("append", |table| table.need("hex", Fields::bytes).map(Action::Append)),
];

fn read_path(table: &mut Table<'_>, setting: &'static str) -> Read<String> {
    let path = table.need(setting, Fields::string)?;
    let is_name = |name: &str| {
        !name.is_empty()
            && !name.starts_with('.')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    };
    if !path.split('/').all(is_name) {
        return Err(table.error(setting, "must lie beside or below the MPD, in letters, digits, `.`, `_` and `-`"));
    }
    Ok(path)
}

fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}

/// `new` is as long as `old`. Returns whether there was any.
fn overwrite(bytes: &mut [u8], old: &[u8], new: &[u8]) -> bool {
    let first = find(bytes, old);
    let mut next = first;
    while let Some(start) = next {
        let end = start + old.len();
        bytes[start..end].copy_from_slice(new);
        next = find(&bytes[end..], old).map(|further| end + further);
    }
    first.is_some()
}

impl Change {
    pub fn read(table: &mut Table<'_>, segments: u32) -> Read<Self> {
        let read_action = table.need("do", |table, name| table.choice(name, &ACTIONS))?;
        Ok(Self { segment: table.within("segment", 0, segments)?, action: read_action(table)? })
    }

    pub fn apply(&self, stage: &mut Stage) -> Result<(), Mistake> {
        let teks = stage.teks_of(self.segment);
        let is_about_keys =
            matches!(self.action, Action::Stkm { .. } | Action::Ltkm { .. } | Action::Replay | Action::OverridePssh);
        if is_about_keys && (teks.is_empty() || stage.service.seks.is_empty()) {
            return Err("a change concerns key messages that the service does not have".into());
        }
        match &self.action {
            Action::Stkm { craft, before } => teks.iter().try_for_each(|&tek| stage.craft_stkm(tek, craft, *before)),
            Action::Ltkm { craft, before } => stage.craft_ltkms(&teks, craft, *before),
            Action::Replay => {
                teks.iter().for_each(|&tek| stage.keys[tek].replayed = true);
                stage.require_stkm_stream()
            }
            Action::OverridePssh => stage.override_pssh(&teks),
            Action::SpellKids(Spelling::Spaces) => stage.edit_mpd("</KidList><KidList>", " "),
            Action::SpellKids(spelling) => teks.iter().try_for_each(|&tek| {
                let kid = stage.service.teks[tek].kid;
                let text = if let Spelling::Hex = spelling { Hex(&kid.0).to_string() } else { to_base64(&kid.0) };
                stage.edit_mpd(&format!("<KidList>{kid}<"), &format!("<KidList>{text}<"))
            }),
            Action::EditMpd { find, put } => stage.edit_mpd(find, put),
            Action::PutFile { path, contents: Some(contents) } => {
                stage.service.files.insert(path.clone(), contents.clone());
                Ok(())
            }
            Action::PutFile { path, contents: None } => stage.remove_file(path).map(drop),
            Action::MoveFile { path, to } => {
                stage.remove_file(path).map(|file| drop(stage.service.files.insert(to.clone(), file)))
            }
            Action::CounterMode => {
                let inits = stage.service.files.iter_mut().filter(|(path, _)| path.ends_with("-init.mp4"));
                inits.for_each(|(_, init)| _ = overwrite(init, b"cbc1", b"cenc"));
                self.change_segments(stage).and_then(|()| stage.edit_mpd("\"cbc1\"", "\"cenc\""))
            }
            _ => self.change_segments(stage),
        }
    }

    fn change_segments(&self, stage: &mut Stage) -> Result<(), Mistake> {
        let service = &mut stage.service;
        for stream in &service.streams {
            let init = stream.init.iter().zip(stream.segments.first()).map(|(init, first)| (0, init, &first.teks));
            let media = stream.segments.iter().map(|segment| (segment.number, &segment.part, &segment.teks));
            let is_meant = |number: u64| self.segment.map_or(number > 0, |meant| number == u64::from(meant));
            for (_, part, teks) in init.chain(media).filter(|(number, ..)| is_meant(*number)) {
                let file = service.files.get_mut(&part.path).ok_or("a change concerns a segment that was removed")?;
                let clear = &clear_clip()[&part.path];
                match (&self.action, stage.options.encryption, teks.first().map(|&tek| &service.teks[tek].key)) {
                    (Action::Append(bytes), ..) => file.extend(bytes),
                    (Action::FlipLastBit, ..) => file.last_mut().into_iter().for_each(|last| *last ^= 1),
                    (Action::LeaveClear, Encryption::Cenc | Encryption::Cbc1, _) => {
                        fragments::leave_clear(file, clear)?
                    }
                    (Action::SplitFragment, Encryption::Cenc, Some(_)) => {
                        fragments::split(file, clear, &service.teks[stream.segments[0].teks[0]].key)?
                    }
                    (Action::CounterMode, Encryption::Cbc1, Some(key)) => {
                        fragments::encrypt_in_counter_mode(file, clear, key, 0)?
                    }
                    (Action::LeaveClear, ..) => file.clone_from(clear),
                    (Action::Encrypt { iv, .. }, Encryption::SeaCbc(_), Some(key)) => {
                        file.clone_from(clear);
                        sea::encrypt_cbc(key, iv[..].try_into().map_err(|_| "an IV for CBC has 16 bytes")?, file);
                    }
                    (Action::Encrypt { iv, aad }, Encryption::SeaGcm(_), Some(key)) => {
                        file.clone_from(clear);
                        let iv = iv[..].try_into().map_err(|_| "an IV for GCM has 12 bytes")?;
                        sea::encrypt_gcm(key, iv, aad, file).map_err(|reason| reason.to_string())?;
                    }
                    _ => return Err(
                        "`encrypt` is for sea-cbc and sea-gcm, `split-fragment` for cenc, and `counter-mode` for cbc1"
                            .into(),
                    ),
                }
            }
        }
        Ok(())
    }
}

impl Stage {
    fn remove_file(&mut self, path: &str) -> Result<Vec<u8>, Mistake> {
        self.service.files.remove(path).ok_or(format!("the service has no file {path}").into())
    }

    fn edit_mpd(&mut self, find: &str, put: &str) -> Result<(), Mistake> {
        let text = self.service.mpd();
        match text.matches(find).count() {
            0 => return Err(format!("the MPD has no `{find}`; export the case without this change to see it").into()),
            count if text.len() + count.saturating_mul(put.len()) > MAX_MPD => {
                return Err(format!("the MPD would grow beyond {MAX_MPD} bytes").into());
            }
            _ => self.service.files.insert(MPD.into(), text.replace(find, put).into()),
        };
        Ok(())
    }

    fn require_stkm_stream(&self) -> Result<(), Mistake> {
        if self.has_stkm_stream() { Ok(()) } else { Err("further STKMs need a stream: set stkms to udp or sdp".into()) }
    }

    fn craft_stkm(&mut self, index: usize, craft: &Craft, before: bool) -> Result<(), Mistake> {
        let tek = &self.service.teks[index];
        let sek = &self.service.seks[tek.sek as usize];
        let carried = self.options.tbk.as_ref().map_or(tek.key.clone(), |tbk| bind_to_terminal(&tek.key, &tbk.key));
        let new = craft.stkm(Stkm::parse(&tek.stkm)?.into_fields(), &sek.key.key, &sek.rand, &carried)?;
        if before {
            self.keys[index].before.push(new);
            return self.require_stkm_stream();
        }
        let old = std::mem::replace(&mut self.keys[index].stkm, new.clone());
        let (embeds, mut is_embedded) = (self.embeds_stkms(), false);
        for file in self.service.files.values_mut() {
            if *file == old {
                file.clone_from(&new);
            } else if embeds && old.len() == new.len() {
                is_embedded |= overwrite(file, &old, &new);
            }
        }
        if embeds && !is_embedded {
            return Err("an embedded STKM must lie in the media and keep its length; set stkms to http".into());
        }
        Ok(())
    }

    fn craft_ltkms(&mut self, teks: &[usize], craft: &Craft, before: bool) -> Result<(), Mistake> {
        for (index, sek) in self.service.seks.iter().enumerate() {
            if teks.iter().any(|&tek| self.service.teks[tek].sek == index as u64) {
                let craft = |old: &Vec<u8>| craft.ltkm(Ltkm::parse(old)?.into_fields(), &self.smk, Some(&sek.key));
                let new = sek.ltkms.iter().map(craft).collect::<Result<Vec<_>, _>>()?;
                let replaced = if before { 0 } else { self.ltkms[index].len() };
                self.ltkms[index].splice(..replaced, new);
            }
        }
        Ok(())
    }

    /// Gives the MPD the true mapping of these keys, and has each `pssh` map them to a good key that is the wrong one.
    fn override_pssh(&mut self, teks: &[usize]) -> Result<(), Mistake> {
        let teks: Vec<Tek> = teks.iter().map(|&tek| self.service.teks[tek].clone()).collect();
        let decoy = self.add_decoy()?;
        for tek in &teks {
            let media = self.service.files.iter_mut().filter(|(path, _)| clear_clip().contains_key(*path));
            let changed = media.map(|(_, file)| overwrite(file, &tek.id.to_bytes(), &decoy.to_bytes()));
            if changed.filter(|&changed| changed).count() == 0 || tek.kid == tek.id.implicit_kid() {
                return Err("`override-pssh` needs explicit mapping in `pssh` boxes".into());
            }
        }
        let ids: Vec<_> = teks.iter().map(|tek| tek.id.to_bytes()).collect();
        let data = Obpd { stkm_kids: Some(StkmKidList::new(&ids)), access: Access::default() }.emit()?;
        let kids: String = teks.iter().map(|tek| format!("<KidList>{}</KidList>", tek.kid)).collect();
        self.edit_mpd("<STKMLocation>", &format!("{kids}<PsshData>{}</PsshData><STKMLocation>", to_base64(&data)))
    }
}
