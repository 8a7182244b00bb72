//! Streams must give the bytes that decrypting in memory gives, however they arrive.

use bcast_media::{Decryptor, Key, KeyId, KeyRequest, Keys, Reason, boxes::Boxes, dcf};
use bcast_packager::{DcfKeyId, Encryption, Tek, clip, protect};
use bcast_stream::{Error, Input, Options, Summary, decrypt};
use std::{
    fs,
    io::{self, Read},
    num::NonZero,
    ops::ControlFlow,
    process::Command,
};

/// The service's keys, or `[1; 16]` if there is no service.
struct Known(Vec<Tek>);

impl Keys for Known {
    type Error = &'static str;

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Self::Error> {
        let is_named = |tek: &&Tek| request.id == KeyId::Kid(tek.kid) || request.id == KeyId::Stkm(tek.id);
        let fallback = self.0.is_empty().then(|| Key::new([1; 16]));
        self.0.iter().find(is_named).map(|tek| tek.key.clone()).or(fallback).ok_or("not subscribed")
    }
}

type Outcome = Result<(Vec<u8>, Summary), Error<&'static str>>;

/// The clip's video, init segment first, with a key for each segment.
fn video(encryption: Encryption) -> (Vec<Vec<u8>>, Known) {
    let mut options = bcast_packager::Options::default();
    (options.encryption, options.rotation) = (encryption, NonZero::new(1));
    let mut service = protect(&clip(), &options).unwrap();
    let names = ["video-init.mp4".into()].into_iter().chain((1..=8).map(|number| format!("video-{number}.m4s")));
    (names.map(|name| service.files.remove(&name).unwrap()).collect(), Known(service.teks))
}

fn in_memory(files: &[Vec<u8>], keys: &mut Known) -> Vec<u8> {
    let (mut decryptor, mut clear) = (Decryptor::default(), Vec::new());
    for mut file in files.iter().cloned() {
        let range = decryptor.decrypt(&mut file, 0, keys).unwrap();
        clear.extend(&file[range]);
    }
    clear
}

/// A pipe that gives a few bytes at a time.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(out)
    }
}

fn run<'a>(inputs: impl IntoIterator<Item = Input<'a>>, keys: &mut Known, options: &Options) -> Outcome {
    let mut output = Vec::new();
    decrypt(inputs, &mut output, keys, options, |_| ControlFlow::Continue(())).map(|summary| (output, summary))
}

fn pipes(files: &[Vec<u8>], step: usize) -> impl Iterator<Item = Input<'_>> {
    files.iter().enumerate().map(move |(index, file)| Input::reader(format!("input {index}"), Trickle(file, step)))
}

/// Decrypts `files` from the disk and from pipes, which must agree.
fn streamed(files: &[Vec<u8>], keys: &mut Known) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let on_disk = files.iter().enumerate().map(|(index, file)| {
        let path = folder.path().join(index.to_string());
        fs::write(&path, file).unwrap();
        Input::file(format!("input {index}"), fs::File::open(path).unwrap())
    });
    let outcome = run(on_disk, keys, &Options::default());
    for step in [61, usize::MAX] {
        assert!(
            run(pipes(files, step), keys, &Options::default()).ok().as_ref() == outcome.as_ref().ok(),
            "pipes of {step} differ"
        );
    }
    outcome
}

fn fault(outcome: Outcome) -> (String, u64, Reason) {
    match outcome.map(drop) {
        Err(Error::Media { input, fault }) => (input, fault.offset, fault.reason),
        other => panic!("{other:?}"),
    }
}

#[test]
fn segments_apart_joined_or_split_anywhere_are_one_stream() {
    for encryption in [Encryption::Cenc, Encryption::Cbcs, Encryption::Dcf(dcf::Method::Cbc, DcfKeyId::Raw)] {
        let (files, mut keys) = video(encryption);
        let (expected, joined) = (in_memory(&files, &mut keys), files.concat());
        for files in [files, joined.chunks(20_011).map(Vec::from).collect(), vec![joined.clone()]] {
            let (output, summary) = streamed(&files, &mut keys).unwrap();
            assert!(output == expected, "{encryption:?}");
            assert_eq!((summary.bytes_read, summary.bytes_written), (joined.len() as u64, output.len() as u64));
            assert!(matches!((summary.fragments, summary.samples, summary.dcfs), (8, 256, 0) | (0, 0, 8)));
        }
    }
}

#[test]
fn samples_straddle_buffers_in_a_long_stream() {
    let (mut files, mut keys) = video(Encryption::Cbc1);
    (0..4).for_each(|_| files.extend_from_within(1..));
    assert!(streamed(&[files.concat()], &mut keys).unwrap().0 == in_memory(&files, &mut keys));
}

#[test]
fn the_reader_decrypts_when_the_writer_falls_behind() {
    struct Slow(Vec<u8>);
    impl io::Write for Slow {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            std::thread::sleep(std::time::Duration::from_millis(5));
            self.0.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let ((files, mut keys), mut output) = (video(Encryption::Cens), Slow(Vec::new()));
    decrypt(pipes(&files, 4000), &mut output, &mut keys, &Options::default(), |_| ControlFlow::Continue(())).unwrap();
    assert!(output.0 == in_memory(&files, &mut keys));
}

#[test]
fn a_dcf_larger_than_the_buffers_streams_and_its_padding_is_checked() {
    let clear: Vec<u8> = (0..700_001u32).map(|at| (at % 251) as u8).collect();
    for method in [dcf::Method::Null, dcf::Method::Ctr, dcf::Method::Cbc] {
        let headers = dcf::Headers {
            method,
            padded: true,
            clear_len: 0,
            content_id: b"a",
            issuer_url: b"",
            text_headers: &[b'x'; 999],
            key_info: vec![],
        };
        let mut file = dcf::encrypt(&clear, "a/b", false, &headers, &Key::new([1; 16]), &[0xFF; 16]).unwrap();
        assert!(streamed(&[[&file[..], b"\0\0\0\x08mdri"].concat()], &mut Known(vec![])).unwrap().0 == clear);
        if method == dcf::Method::Cbc {
            *file.last_mut().unwrap() ^= 1;
            assert_eq!(fault(streamed(&[file], &mut Known(vec![]))).2, Reason::BadPadding);
        }
    }
}

#[test]
fn errors_name_the_input_and_the_offset_in_it() {
    let (mut files, mut keys) = video(Encryption::Cenc);
    let offset = |file: &[u8], kind| Boxes::new(file, 0).first(kind).unwrap().unwrap().offset;
    let (moof, mdat) = (offset(&files[3], b"moof"), offset(&files[3], b"mdat"));
    assert_eq!(fault(streamed(&files[3..], &mut keys)), ("input 0".into(), moof, Reason::NoInitSegment));
    let error = streamed(&files, &mut Known(keys.0[..2].into())).unwrap_err();
    assert_eq!(error.to_string(), format!("input 3: 'moof' box at byte {moof}: not subscribed"));
    files[3].truncate(5000);
    assert_eq!(
        fault(run(pipes(&files, 999), &mut keys, &Options::default())),
        ("input 3".into(), mdat, Reason::Truncated)
    );
    files[3] = b"<html><title>404 Not Found</title></html>".into();
    let (input, offset, _) = fault(streamed(&files, &mut keys));
    assert_eq!((&*input, offset), ("input 3", 0));
    assert_eq!(fault(streamed(&files[3..], &mut keys)).2, Reason::NotIsoBmff);
    assert_eq!(fault(streamed(&[vec![]], &mut keys)).2, Reason::Truncated);
}

#[test]
fn a_stream_cut_inside_a_fragment_is_refused() {
    let (files, mut keys) = video(Encryption::Cenc);
    let mdat = Boxes::new(&files[1], 0).first(b"mdat").unwrap().unwrap().offset as usize;
    for len in [3, mdat - 9, mdat, mdat + 5, mdat + 8, files[1].len() - 1] {
        let reason = fault(streamed(&[[&files[0], &files[1][..len]].concat()], &mut keys)).2;
        assert!(matches!(reason, Reason::Truncated | Reason::SamplesOutsideMedia), "{len}: {reason}");
    }
}

#[test]
fn an_mdat_that_runs_to_the_end_gets_a_size_when_more_follows() {
    let (mut files, mut keys) = video(Encryption::Cenc);
    let expected = in_memory(&files, &mut keys);
    let mdat = Boxes::new(&files[2], 0).first(b"mdat").unwrap().unwrap().offset as usize;
    files[2][mdat..mdat + 4].fill(0);
    assert!(streamed(&files, &mut keys).unwrap().0 == expected);
    assert!(streamed(&files[..3], &mut keys).unwrap().0 == in_memory(&files[..3], &mut keys));
}

#[test]
fn reading_writing_and_stopping_fail_in_their_own_ways() {
    let (files, mut keys) = video(Encryption::Cenc);
    let missing = run(pipes(&files, 999).chain([Input::path("no such file")]), &mut keys, &Options::default());
    assert!(
        matches!(missing, Err(Error::Read { input, cause, .. }) if input == "no such file" && cause.kind() == io::ErrorKind::NotFound)
    );
    let full =
        decrypt(pipes(&files, 999), &mut [0; 100][..], &mut keys, &Options::default(), |_| ControlFlow::Continue(()));
    assert!(matches!(full, Err(Error::Write(cause)) if cause.kind() == io::ErrorKind::WriteZero));
    let endless = Input::reader("endless", b"\0\0\0\0free".chain(io::repeat(0)));
    let stop_at_1_mb =
        |done: &Summary| if done.bytes_read > 1 << 20 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    assert!(matches!(
        decrypt([endless], io::sink(), &mut keys, &Options::default(), stop_at_1_mb),
        Err(Error::Stopped)
    ));
}

#[test]
fn the_largest_unit_is_admitted_at_the_limit_and_refused_above() {
    let (files, mut keys) = video(Encryption::Cenc);
    let mut options = Options::default();
    options.max_unit = Boxes::new(&files[0], 0).first(b"moov").unwrap().unwrap().bytes.len() as u64;
    run(pipes(&files[..1], 999), &mut keys, &options).unwrap();
    options.max_unit -= 1;
    assert!(matches!(fault(run(pipes(&files[..1], 999), &mut keys, &options)).2, Reason::OverLimit { .. }));
    let endless = Input::reader("endless", b"\xFF\xFF\xFF\xFFmoov".chain(io::repeat(0)));
    assert!(matches!(fault(run([endless], &mut keys, &Options::default())).2, Reason::OverLimit { .. }));
}

#[test]
fn dcf_headers_may_take_one_mib() {
    let with = |len: usize| {
        let free = [&(len as u32).to_be_bytes()[..], b"free", &vec![0; len - 8]].concat();
        let odhe = [&b"\0\0\0\x29odhe\0\0\0\0\0\0\0\0\x1Cohdr"[..], &[0; 20]].concat();
        let file = [&b"\0\0\0\0odrm\0\0\0\0"[..], &odhe, &free, b"\0\0\0\x15odda\0\0\0\0\0\0\0\0\0\0\0\x01x"].concat();
        run([Input::reader("in", Trickle(&file, 4096))], &mut Known(vec![]), &Options::default())
    };
    assert_eq!(with((1 << 20) - 100).unwrap().0, b"x");
    assert!(matches!(fault(with((1 << 20) + 5000)).2, Reason::OverLimit { .. }));
}

#[test]
fn up_to_eight_boxes_before_odrm_are_dropped_and_more_are_refused() {
    let odhe = [&b"\0\0\0\x29odhe\0\0\0\0\0\0\0\0\x1Cohdr"[..], &[0; 20]].concat();
    let odrm = [&b"\0\0\0\0odrm\0\0\0\0"[..], &odhe, b"\0\0\0\x15odda\0\0\0\0\0\0\0\0\0\0\0\x01x"].concat();
    for leading in [b"\0\0\0\x08free", b"\0\0\0\x08styp"] {
        let after = |count| streamed(&[[&leading.repeat(count)[..], &odrm].concat()], &mut Known(vec![]));
        assert_eq!(after(8).unwrap().0, b"x");
        assert!(matches!(fault(after(9)).2, Reason::OverLimit { limit: 8, .. }));
    }
}

#[test]
fn damage_is_refused_or_decrypted_as_in_memory() {
    let (files, mut keys) = video(Encryption::Cbcs);
    let file = files[..2].concat();
    for (at, value) in (0..2000).flat_map(|at| [(at, 0), (at, 0x7F)]) {
        let mut damaged = file.clone();
        damaged[at] = value;
        let streamed = run([Input::reader("in", &damaged[..])], &mut keys, &Options::default());
        if let (Ok(range), Ok((output, _))) = (Decryptor::default().decrypt(&mut damaged, 0, &mut keys), streamed) {
            assert!(output == damaged[range], "byte {at} set to {value}");
        }
    }
}

/// Runs each line in a new folder, and returns the `out.mp4` that they make.
fn made_by(lines: &[&str]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    for line in lines {
        let (program, arguments) = line.split_once(' ').unwrap();
        let made = Command::new(program).args(arguments.split_whitespace()).current_dir(&folder).output().unwrap();
        assert!(made.status.success(), "{line}");
    }
    fs::read(folder.path().join("out.mp4")).unwrap()
}

const KEY: &str = "01010101010101010101010101010101";

fn ffmpeg_cenc(size: &str, flags: &str) -> Vec<u8> {
    let source = format!(
        "-f lavfi -i testsrc2=d=1:s={size},noise=alls=90:allf=t -f lavfi -i sine=d=1 -preset ultrafast -qp 1 -g 5"
    );
    made_by(&[&format!(
        "ffmpeg {source} -encryption_scheme cenc-aes-ctr -encryption_key {KEY} -encryption_kid {KEY} {flags} out.mp4"
    )])
}

#[test]
#[ignore = "needs ffmpeg"]
fn only_a_long_pipe_with_its_moov_last_is_spooled() {
    let (mut options, mut keys) = (Options::default(), Known(vec![]));
    options.spool_folder = "no such folder".into();
    for (size, flags, spools) in
        [("64x64", "", false), ("640x360", "", true), ("640x360", "-movflags faststart", false)]
    {
        let file = [ffmpeg_cenc(size, flags)];
        assert!(streamed(&file, &mut keys).unwrap().0 == in_memory(&file, &mut keys));
        assert_eq!(matches!(run(pipes(&file, 1 << 16), &mut keys, &options), Err(Error::Spool { .. })), spools);
        assert_eq!(
            fault(streamed(&[file[0][..file[0].len() / 2].into()], &mut keys)).2.class(),
            bcast_media::Class::Malformed
        );
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn explicit_bases_are_made_true_for_the_joined_output() {
    let (file, mut keys) = (ffmpeg_cenc("64x64", "-an -movflags frag_keyframe+empty_moov"), Known(vec![]));
    let (output, _) = streamed(&[file.clone(), file.clone()], &mut keys).unwrap();
    assert!(output[..file.len()] == in_memory(std::slice::from_ref(&file), &mut keys));
    for moof in Boxes::new(&output, 0).flatten().filter(|found| found.kind == b"moof") {
        let tfhd = bcast_media::fragment::Tfhd::parse(&moof.require(b"traf").unwrap().require(b"tfhd").unwrap());
        assert_eq!(tfhd.unwrap().base_offset, Some(moof.offset));
    }
}

#[test]
fn a_senc_with_more_ivs_than_samples_is_refused() {
    // ffmpeg 8 repeats all earlier fragments' IVs in fragmented audio, and cannot read that back itself.
    let (mut files, mut keys) = video(Encryption::Cenc);
    let trun = files[1].windows(4).position(|kind| kind == b"trun").unwrap();
    files[1][trun + 11] -= 1;
    assert_eq!(fault(streamed(&files, &mut keys)).2, Reason::IvsMismatch);
}

#[test]
#[ignore = "needs ffmpeg and mp4encrypt"]
fn pdcf_chunks_larger_than_a_buffer_stream() {
    let encrypt = format!("mp4encrypt --method OMA-PDCF-CBC --key 1:{KEY}:0102030405060708 clear.mp4 out.mp4");
    let file = [made_by(&[
        "ffmpeg -f lavfi -i testsrc2=d=1,noise=alls=90:allf=t -preset ultrafast -qp 1 clear.mp4",
        &encrypt,
    ])];
    assert!(streamed(&file, &mut Known(vec![])).unwrap().0 == in_memory(&file, &mut Known(vec![])));
}
