use crate::{server::Server, support::*};
use bcast_packager::{Encryption, SeaKeys, clip};
use bcast_receiver::*;

fn mpd(period: &str) -> Vec<u8> {
    format!(r#"<MPD mediaPresentationDuration="PT8.192S"><Period><AdaptationSet mimeType="video/mp4">{period}</AdaptationSet></Period></MPD>"#).into()
}

/// The video track as one file with a `free` box after each segment, and an MPD that lists its ranges.
fn in_one_file(service: &bcast_packager::Service, gap: &[u8]) -> Files {
    let mut file = service.files["video-init.mp4"].clone();
    let mut list = format!(r#"<Initialization range="0-{}"/>"#, file.len() - 1);
    for number in 1..=8 {
        let segment = &service.files[&format!("video-{number}.m4s")];
        list += &format!(r#"<SegmentURL mediaRange="{}-{}"/>"#, file.len(), file.len() + segment.len() - 1);
        file.extend([segment, gap].concat());
    }
    let text = service.mpd();
    let descriptors = &text[text.find("<ContentProtection").unwrap()..];
    let descriptors = &descriptors[..["<Representation", "<SegmentTemplate"]
        .map(|tag| descriptors.find(tag).unwrap())
        .into_iter()
        .min()
        .unwrap()];
    let mut files = service.files.clone();
    let representation = format!(
        r#"<Representation id="video"><BaseURL>all.mp4</BaseURL><SegmentList timescale="1000" duration="1024">{list}</SegmentList></Representation>"#
    );
    files.extend([("all.mp4".into(), file), ("manifest.mpd".into(), mpd(&format!("{descriptors}{representation}")))]);
    files
}

#[test]
fn byte_ranges_keep_their_places_even_from_a_server_that_ignores_range() {
    let service = service(|_| {});
    let files = in_one_file(&service, b"\0\0\0\x08free");
    let received = run(Receiver::new(subscribed(&service)).service(Server::start(&files, |_, _, _| false).mpd()));
    received.summary.result().unwrap();
    assert_eq!(received.files["all.mp4"].len(), files["all.mp4"].len());
    assert!(samples(&received.files["all.mp4"]) == clip_samples("video", 8));
}

#[test]
fn ranges_that_sea_shortens_are_corrected_in_the_clear_mpd() {
    let service = service(|options| options.encryption = Encryption::SeaCbc(SeaKeys::Baseline));
    let received = run(from_memory(Keyring::default(), &in_one_file(&service, b"")));
    received.summary.result().unwrap();
    let clear = bcast_dash::Mpd::parse(received.mpd().as_bytes(), &"file:///a.mpd".parse().unwrap()).unwrap();
    let segments: Vec<_> = clear.representations().next().unwrap().segments().collect();
    assert_eq!(segments.len(), 8);
    for segment in segments {
        let range = segment.resource.range.unwrap();
        let bytes = &received.files["all.mp4"][range.first as usize..=range.last.unwrap() as usize];
        assert!(bytes == clip().files()[&format!("video-{}.m4s", segment.number)]);
    }
}

#[test]
fn a_file_of_several_segments_is_withheld_whole() {
    let service = service(|options| options.valid_teks = Some(3));
    let received = run(from_memory(subscribed(&service), &in_one_file(&service, b"")));
    received.assert_fails(ErrorKind::NoKey, "all.mp4");
    assert_eq!((received.files.len(), received.summary.status.delivered, received.summary.status.failed), (0, 0, 9));
}

#[test]
fn a_large_single_file_is_streamed_with_its_own_or_a_separate_init_segment() {
    let service = service(|_| {});
    let media: Vec<u8> = (1..=8).flat_map(|number| service.files[&format!("video-{number}.m4s")].clone()).collect();
    let padding = [&(9u32 << 20).to_be_bytes()[..], b"free", &vec![0; (9 << 20) - 8]].concat();
    for (start, base) in [
        (&service.files["video-init.mp4"][..], ""),
        (b"", r#"<SegmentBase><Initialization sourceURL="video-init.mp4"/></SegmentBase>"#),
    ] {
        let (mut files, file) = (service.files.clone(), [start, &media, &padding].concat());
        files.insert("all.mp4".into(), file.clone());
        files.insert(
            "manifest.mpd".into(),
            mpd(&format!(r#"<Representation id="v"><BaseURL>all.mp4</BaseURL>{base}</Representation>"#)),
        );
        let received = run(from_memory(subscribed(&service), &files));
        received.summary.result().unwrap();
        assert_eq!(received.files["all.mp4"].len(), file.len());
        assert!(samples(&received.files["all.mp4"]) == clip_samples("video", 8));
    }
}

#[test]
fn a_second_base_url_stands_in_for_the_first() {
    let mut service = service(|_| {});
    edit_mpd(&mut service.files, "<Period", "<BaseURL>gone/</BaseURL><BaseURL>./</BaseURL><Period");
    let received = run(from_memory(subscribed(&service), &service.files));
    received.summary.result().unwrap();
    assert!(samples(&received.files["gone/video-1.m4s"]) == clip_samples("video", 1));
}

#[test]
fn a_remote_mpd_reads_no_local_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("secret"), &clip().files()["video-init.mp4"]).unwrap();
    let local = Url::from_file_path(folder.path().join("secret")).unwrap();
    let files = [(
        "manifest.mpd".into(),
        mpd(&format!(r#"<Representation id="v"><BaseURL>{local}</BaseURL></Representation>"#)),
    )]
    .into();
    let received = run(Receiver::new(Keyring::default()).service(Server::start(&files, |_, _, _| false).mpd()));
    received.assert_fails(ErrorKind::Malformed, "may not name a local file");
    assert!(received.files.is_empty());
}

#[test]
fn no_mpd_writes_outside_the_folder() {
    let (folder, init) = (tempfile::tempdir().unwrap(), clip().files()["video-init.mp4"].clone());
    let names = ["../../escape.mp4", "%2e%2e/dots.mp4", "..%2F..%2Fslashes.mp4", "/root.mp4", "..%5Cback.mp4"];
    let representations =
        names.map(|name| format!(r#"<Representation id="{name}"><BaseURL>{name}</BaseURL></Representation>"#));
    let server =
        Server::start(&[("a/b/c.mpd".into(), mpd(&representations.concat()))].into(), move |path, _, stream| {
            path.ends_with(".mp4").then(|| crate::server::answer(stream, "200 OK", "", &init)).is_some()
        });
    let out = Folder::new(folder.path().join("one/two/out"));
    let summary =
        Receiver::new(Keyring::default()).service(format!("{}/a/b/c.mpd", server.url)).sink(out).run().unwrap();
    assert_eq!((summary.result(), summary.status.delivered), (Ok(()), 5));
    assert_eq!(["", "one", "one/two"].map(|inside| folder.path().join(inside).read_dir().unwrap().count()), [1; 3]);
}

#[test]
fn the_output_may_not_be_the_services_own_folder() {
    let (folder, service) = (tempfile::tempdir().unwrap(), service(|_| {}));
    service.write_to(&folder).unwrap();
    let receiver =
        Receiver::new(subscribed(&service)).service(folder.path()).sink(Folder::new(folder.path().join("stkm/..")));
    assert_eq!(receiver.run().unwrap_err().kind(), ErrorKind::Usage);
}

#[test]
fn three_million_segments_are_the_most_in_a_static_mpd() {
    let expected = |count: u32| {
        let timeline = format!(r#"<SegmentTimeline><S d="1" r="{}"/></SegmentTimeline>"#, count - 1);
        let files = [(
            "manifest.mpd".into(),
            mpd(&format!(
                r#"<SegmentTemplate timescale="1000000" media="$Number$">{timeline}</SegmentTemplate><Representation id="v"/>"#
            )),
        )];
        from_memory(Keyring::default(), &files.into())
            .segments(Output::Export)
            .find_map(Result::err)
            .unwrap()
            .to_string()
    };
    assert!(expected(3_000_000).contains("/1: not there"));
    assert!(expected(3_000_001).contains("more than 3000000 segments"));
}

#[test]
fn a_presentation_is_given_up_after_a_thousand_missing_segments_in_a_row() {
    let failed = |timescale: u32| {
        let template = format!(
            r#"<SegmentTemplate timescale="{timescale}" duration="1" media="$Number$"/><Representation id="v"/>"#
        );
        run(from_memory(Keyring::default(), &[("manifest.mpd".into(), mpd(&template))].into())).summary.status.failed
    };
    assert_eq!((failed(100), failed(100_000)), (820, 1000 + 1));
}
