//! Presentations as users bring them.

use crate::*;
use bcast_media::{dcf::Method, fragment::Sidx};
use bcast_packager::{Authentication, Clear, DcfKeyId, Digest, Error, StkmDelivery};
use std::{collections::BTreeMap, fs, num::NonZero};

fn presentation(periods: &str, more: &[(&str, Vec<u8>)]) -> Result<Clear, Error> {
    let mut files: BTreeMap<_, _> = clip().files().clone();
    files.insert("a.mpd".into(), format!(r#"<MPD mediaPresentationDuration="PT8.192S">{periods}</MPD>"#).into());
    files.extend(more.iter().map(|(name, bytes)| (name.to_string(), bytes.clone())));
    Clear::from_files("a.mpd", files)
}

/// The audio as one file in a folder, with a `SegmentList` of byte ranges.
fn ranged() -> Clear {
    let file = clip_stream("audio");
    let mut edges: Vec<_> =
        Boxes::new(&file, 0).flatten().filter(|found| found.kind == b"styp").map(|found| found.offset).collect();
    edges.push(file.len() as u64);
    let list: String =
        edges.windows(2).map(|edge| format!(r#"<SegmentURL mediaRange="{}-{}"/>"#, edge[0], edge[1] - 1)).collect();
    let list = format!(
        r#"<SegmentList timescale="1000" duration="1024"><Initialization range="0-{}"/>{list}</SegmentList>"#,
        edges[0] - 1
    );
    let period = format!(
        "<Period><AdaptationSet><Representation><BaseURL>in/all.mp4</BaseURL>{list}</Representation></AdaptationSet></Period>"
    );
    presentation(&period, &[("in/all.mp4", file)]).unwrap()
}

#[test]
fn byte_ranges_follow_their_segments() {
    for encryption in [Encryption::Cbc1, Encryption::Dcf(Method::Cbc, DcfKeyId::Raw)] {
        let service = protect(&ranged(), &options(encryption, |options| options.rotation = NonZero::new(2))).unwrap();
        let listed: Vec<_> =
            mpd(&service).periods[0].representations[0].segments().map(|segment| segment.resource.range).collect();
        assert_eq!(listed, service.streams[0].segments.iter().map(|segment| segment.part.range).collect::<Vec<_>>());
        assert!(media(&decrypted(&service, &service.streams[0])) == media(&clip_stream("audio")));
        assert_eq!(service.teks.len(), 4);
    }
}

#[test]
fn urls_in_descriptors_allow_for_the_base_url() {
    let change = |options: &mut Options| {
        options.stkms = StkmDelivery::AlternativeUrl;
        options.authentication = Some(Authentication { digest: Digest::HmacSha1, essential: true });
    };
    let service = protect(&ranged(), &options(Encryption::Cenc, change)).unwrap();
    let stream = mpd(&service).periods[0].representations[0].clone();
    let http = stream.protection().smartcard().next().unwrap().http.clone().unwrap();
    let urls = stream
        .protection()
        .authenticity()
        .next()
        .unwrap()
        .urls(&stream, &stream.segment(3).unwrap().resource, None)
        .unwrap();
    for url in [http.alternative_url.unwrap(), urls.key.unwrap(), urls.tag] {
        assert!(service.files.contains_key(&url.path()[1..]), "{url}");
    }
}

#[test]
fn periods_share_an_init_segment_and_subtitles_stay_clear() {
    let period = |first| {
        let template = format!(
            r#"<SegmentTemplate timescale="1000" duration="1024" startNumber="{first}" initialization="video-init.mp4" media="video-$Number$.m4s"/>"#
        );
        let text = r#"<AdaptationSet mimeType="text/vtt"><Representation><BaseURL>a.vtt</BaseURL></Representation></AdaptationSet>"#;
        format!(
            r#"<Period duration="PT4.096S"><AdaptationSet>{template}<Representation/></AdaptationSet>{text}</Period>"#
        )
    };
    let clear = presentation(&(period(1) + &period(5)), &[("a.vtt", b"WEBVTT\n\n".into())]).unwrap();
    for rotation in [0, 3] {
        let change = |options: &mut Options| (options.separate_keys, options.rotation) = (true, NonZero::new(rotation));
        let service = protect(&clear, &options(Encryption::Cenc, change)).unwrap();
        let video = [0, 2].map(|stream| decrypted(&service, &service.streams[stream])).concat();
        assert!(media(&video) == media(&clip_stream("video")) && service.files["a.vtt"] == b"WEBVTT\n\n");
        assert_eq!(
            mpd(&service).representations().map(|stream| stream.protection().scheme().is_some()).collect::<Vec<_>>(),
            [true, false, true, false]
        );
    }
}

#[test]
fn unsuitable_presentations_are_named() {
    let protected = service(Encryption::Cenc, |_| {});
    assert!(Clear::from_files("manifest.mpd", protected.files).unwrap_err().to_string().contains("protected already"));
    let template = |duration| {
        format!(
            r#"<Period><AdaptationSet><SegmentTemplate timescale="1000000000" duration="{duration}" media="$Number$.m4s"/><Representation/></AdaptationSet></Period>"#
        )
    };
    // 8191 ns give exactly 1,000,000 segments once the last millisecond is allowed for.
    assert!(presentation(&template(8191), &[]).unwrap_err().to_string().starts_with("1.m4s: no such file"));
    assert!(presentation(&template(8190), &[]).unwrap_err().to_string().contains("more than 1,000,000 segments"));
    let mut files = clip().files().clone();
    files.get_mut("video-3.m4s").unwrap().truncate(2000);
    let error =
        protect(&Clear::from_files("manifest.mpd", files).unwrap(), &Options::default()).unwrap_err().to_string();
    assert!(error.starts_with("video-3.m4s: 'mdat' box at byte") && error.contains("cut short"), "{error}");
}

#[test]
#[ignore = "needs ffmpeg and packager"]
fn an_on_demand_hevc_file_keeps_a_true_index() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    run(
        folder,
        "ffmpeg -f lavfi -i testsrc2=d=2:s=160x90 -g 10 -c:v libx265 -preset ultrafast -x265-params open-gop=0 source.mp4",
    );
    run(folder, "packager in=source.mp4,stream=video,output=video.mp4 --segment_duration 0.4 --mpd_output a.mpd");
    let service = protect(
        &Clear::open(folder.join("a.mpd")).unwrap(),
        &options(Encryption::Cbcs, |options| options.rotation = NonZero::new(2)),
    )
    .unwrap();
    let (file, stream) = (&service.files["video.mp4"], mpd(&service).periods[0].representations[0].clone());
    let boxes: Vec<_> = Boxes::new(file, 0).flatten().collect();
    let of_kind = |kind: &'static [u8; 4]| boxes.iter().filter(move |found| found.kind == kind);
    let sidx = of_kind(b"sidx").next().unwrap();
    assert_eq!(stream.index_range().unwrap().to_string(), format!("{}-{}", sidx.offset, sidx.end() - 1));
    assert_eq!(stream.init().unwrap().range.unwrap().last, Some(sidx.offset - 1));
    let spans = Sidx::parse(sidx)
        .unwrap()
        .references
        .into_iter()
        .map(|entry| (entry.offset, entry.offset + u64::from(entry.size)));
    assert!(spans.eq(of_kind(b"moof").zip(of_kind(b"mdat")).map(|(moof, mdat)| (moof.offset, mdat.end()))));
    assert_eq!(service.streams[0].segments[0].teks, [0, 1, 2]);
    assert!(media(&decrypted(&service, &service.streams[0])) == media(&fs::read(folder.join("video.mp4")).unwrap()));
}

#[test]
#[ignore = "needs ffmpeg"]
fn muxed_fragments_with_explicit_or_chained_bases_are_rebased() {
    let folder = tempfile::tempdir().unwrap();
    for flags in ["empty_moov", "empty_moov+omit_tfhd_offset"] {
        let line = format!(
            "ffmpeg -f lavfi -i testsrc2=d=1:s=160x90 -f lavfi -i sine=d=1 -g 10 -movflags frag_keyframe+{flags} -f mp4 -"
        );
        let file = run(folder.path(), &line);
        let period =
            "<Period><AdaptationSet><Representation><BaseURL>m.mp4</BaseURL></Representation></AdaptationSet></Period>";
        let service =
            protect(&presentation(period, &[("m.mp4", file.clone())]).unwrap(), &options(Encryption::Cenc, |_| {}))
                .unwrap();
        let clear = decrypted(&service, &service.streams[0]);
        assert!(media(&clear) == media(&file));
        let packets = |bytes: &[u8]| {
            fs::write(folder.path().join("x.mp4"), bytes).unwrap();
            run(folder.path(), "ffmpeg -i x.mp4 -map 0 -c copy -f framecrc -")
        };
        assert!(packets(&clear) == packets(&file));
    }
}
