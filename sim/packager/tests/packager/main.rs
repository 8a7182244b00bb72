//! The packager, checked by decrypting its output here and with outside tools.

mod keys;
mod layouts;
mod outside;
mod schemes;

use bcast_dash::{Mpd, Url};
use bcast_media::{Decryptor, Key, KeyId, KeyRequest, Keys, boxes::Boxes};
use bcast_packager::{Encryption, Options, Part, Service, Stream, clip, protect};
use std::{path::Path, process::Command};

fn options(encryption: Encryption, change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    (options.encryption, options.seed) = (encryption, Some(1));
    change(&mut options);
    options
}

/// The built-in clip, protected.
fn service(encryption: Encryption, change: impl FnOnce(&mut Options)) -> Service {
    protect(&clip(), &options(encryption, change)).unwrap()
}

fn mpd(service: &Service) -> Mpd {
    let mpd = Mpd::parse(service.mpd().as_bytes(), &Url::parse("https://example.com/a.mpd").unwrap()).unwrap();
    assert!(mpd.warnings.is_empty(), "{:?}", mpd.warnings);
    mpd
}

struct Known<'a>(&'a Service);

impl Keys for Known<'_> {
    type Error = ();

    fn key(&mut self, request: &KeyRequest) -> Result<Key, ()> {
        let found = self.0.teks.iter().find(|tek| [KeyId::Kid(tek.kid), KeyId::Stkm(tek.id)].contains(&request.id));
        found.map(|tek| tek.key.clone()).ok_or(())
    }
}

fn bytes<'a>(service: &'a Service, part: &Part) -> &'a [u8] {
    let file = &service.files[&part.path];
    part.range.map_or(file, |range| &file[range.first as usize..=range.last.unwrap() as usize])
}

fn parts(stream: &Stream) -> impl Iterator<Item = &Part> {
    stream.init.iter().chain(stream.segments.iter().map(|segment| &segment.part))
}

/// A stream's init segment and media segments, end to end, after CENC or DCF decryption.
fn decrypted(service: &Service, stream: &Stream) -> Vec<u8> {
    let mut decryptor = Decryptor::default();
    let open = |part| {
        let mut bytes = bytes(service, part).to_vec();
        let clear = decryptor.decrypt(&mut bytes, 0, &mut Known(service)).unwrap();
        bytes[clear].to_vec()
    };
    parts(stream).flat_map(open).collect()
}

/// The contents of a file's `mdat` boxes.
fn media(file: &[u8]) -> Vec<u8> {
    let boxes = Boxes::new(file, 0).map(Result::unwrap);
    let media: Vec<u8> = boxes.filter(|found| found.kind == b"mdat").flat_map(|mdat| mdat.body).copied().collect();
    assert!(!media.is_empty());
    media
}

/// One of the clip's streams as a file.
fn clip_stream(id: &str) -> Vec<u8> {
    let (clip, segments) = (clip(), (1..=8).map(|number| format!("{id}-{number}.m4s")));
    [format!("{id}-init.mp4")].into_iter().chain(segments).flat_map(|name| clip.files()[&name].clone()).collect()
}

/// Runs a command line of words without spaces, and returns its output.
fn run(folder: &Path, line: &str) -> Vec<u8> {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
