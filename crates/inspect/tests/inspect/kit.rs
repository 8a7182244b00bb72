//! Inputs to inspect: services from the packager to be spoiled, and small structures made by hand.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use bcast_flute::capture::{Datagram, Writer};
use bcast_inspect::{Options, Report};
use bcast_media::boxes::emit;
use bcast_mikey::{Key, KeyMaterial, SealingKey, Stkm, StkmData, StkmKid, TrafficProtocol};

pub const TEK: [u8; 16] = *b"a very secret k!";

pub fn checking() -> Options {
    let mut options = Options::default();
    options.check = true;
    options
}

pub fn boxed(kind: &[u8; 4], body: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    emit(&mut out, kind, |out| out.extend(body));
    out
}

pub fn id(tek: u8) -> StkmKid {
    StkmKid::from_bytes([0x00, 0xF1, 0x10, 0, 1, 0, 1, 0, tek])
}

pub fn stkm(tek: u8, protocol: TrafficProtocol, change: fn(&mut StkmData)) -> Vec<u8> {
    let mut stkm = Stkm::new(id(tek), tek.into());
    stkm.csb_id = 7;
    change(stkm.bcast.insert(StkmData::new(protocol)));
    stkm.seal(SealingKey::new(&Key::new([1; 16]), &[2; 16]), Some(&KeyMaterial::new(Key::new(TEK)))).unwrap()
}

/// A PlayReady Object with these records.
pub fn object(records: &[(u16, &[u8])]) -> Vec<u8> {
    let body: Vec<u8> = records
        .iter()
        .flat_map(|(kind, data)| [&kind.to_le_bytes()[..], &(data.len() as u16).to_le_bytes(), data].concat())
        .collect();
    [&(body.len() as u32 + 6).to_le_bytes()[..], &(records.len() as u16).to_le_bytes(), &body].concat()
}

pub fn header(guid: [u8; 16]) -> Vec<u8> {
    let kid = bcast_text::to_base64(&guid);
    let xml = format!(
        "<WRMHEADER version='4.0.0.0'><DATA><KID>{kid}</KID><LA_URL>https://licences.example/</LA_URL></DATA></WRMHEADER>"
    );
    xml.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// An object in one ALC packet with EXT_FTI. TOI 0 gets EXT_FDT too.
pub fn alc(tsi: u8, toi: u8, data: &[u8]) -> Vec<u8> {
    let fdt: &[u8] = if toi == 0 { &[192, 0x10, 0, 1] } else { &[] };
    let fti = [&[64, 4][..], &((data.len() as u64) << 16).to_be_bytes(), &[0xF0, 0, 0, 0, 0, 1]].concat();
    [&[0x10, 0x10, 7 + fdt.len() as u8 / 4, 0, 0, 0, 0, 0, 0, tsi, 0, toi][..], fdt, &fti, &[0; 4], data].concat()
}

pub fn fdt(tsi: u8, files: &[(u8, &str)]) -> Vec<u8> {
    let files: String =
        files.iter().map(|(toi, name)| format!("<File TOI='{toi}' Content-Location='{name}'/>")).collect();
    alc(tsi, 0, format!("<FDT-Instance>{files}</FDT-Instance>").as_bytes())
}

/// Datagrams from 192.0.2.1 to these ports of 239.255.0.1, 100 ms apart.
pub fn capture(datagrams: &[(u16, Vec<u8>)]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    for (place, (port, payload)) in (0..).zip(datagrams) {
        let time = UNIX_EPOCH + Duration::from_secs(1_800_000_000) + Duration::from_millis(100) * place;
        writer
            .write(&Datagram {
                time,
                source: ([192, 0, 2, 1], 9).into(),
                destination: ([239, 255, 0, 1], *port).into(),
                payload,
            })
            .unwrap();
    }
    writer.into_inner()
}

/// The files of a service. The one to inspect is `manifest.mpd`, whatever it holds.
#[derive(Clone)]
pub struct Sample(pub BTreeMap<String, Vec<u8>>);

impl Sample {
    pub fn service(change: impl FnOnce(&mut bcast_packager::Options)) -> Self {
        let mut options = bcast_packager::Options::default();
        options.seed = Some(1);
        change(&mut options);
        Self(bcast_packager::protect(&bcast_packager::clip(), &options).unwrap().files)
    }

    pub fn lone(bytes: impl Into<Vec<u8>>) -> Self {
        Self([("manifest.mpd".into(), bytes.into())].into())
    }

    pub fn with(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut changed = self.clone();
        change(changed.0.entry(name.into()).or_default());
        changed
    }

    /// Overwrites the bytes that start `skip` after the first `mark` in a file.
    pub fn poke(&self, name: &str, mark: &[u8], skip: usize, bytes: &[u8]) -> Self {
        self.with(name, |file| {
            let at = file.windows(mark.len()).position(|window| window == mark).unwrap() + skip;
            file[at..at + bytes.len()].copy_from_slice(bytes);
        })
    }

    /// Replaces text in the MPD.
    pub fn edit(&self, from: &str, to: &str) -> Self {
        self.with("manifest.mpd", |file| {
            let text = String::from_utf8(file.clone()).unwrap();
            assert!(text.contains(from), "{from} is not in {text}");
            *file = text.replace(from, to).into_bytes();
        })
    }

    /// Gives the first element of this name other content.
    pub fn fill(&self, name: &str, content: &str) -> Self {
        let text = str::from_utf8(&self.0["manifest.mpd"]).unwrap();
        let old = text.split(&format!("<{name}>")).nth(1).unwrap().split('<').next().unwrap();
        self.edit(&format!("<{name}>{old}<"), &format!("<{name}>{content}<"))
    }

    pub fn check(&self) -> Report {
        let folder = tempfile::tempdir().unwrap();
        for (name, bytes) in &self.0 {
            std::fs::write(bcast_files::place_inside(folder.path(), name).unwrap(), bytes).unwrap();
        }
        bcast_inspect::inspect_file(&folder.path().join("manifest.mpd"), &checking()).unwrap()
    }
}
