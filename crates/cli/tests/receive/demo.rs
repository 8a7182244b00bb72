use crate::support::*;
use std::time::UNIX_EPOCH;

#[test]
fn the_demo_shows_the_ladder_and_its_closing_command_works() {
    let lab = Lab::new();
    lab.bcast(0, "demo");
    let said = lab.bcast(0, "demo");
    assert!(
        ["1. SMK", "2. SEK", "3. TEK", "4. Media", "-> TEK 4", "4 keys given"].iter().all(|words| said.contains(words)),
        "{said}"
    );
    assert_is_the_video(&lab.read("bcast-demo/video.mp4"));
    lab.bcast(0, said.lines().find_map(|line| line.strip_prefix("Do it again:  bcast")).unwrap());
    assert_is_the_video(&lab.video_in("again"));
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_the_demos_output_without_an_error() {
    let lab = Lab::new();
    lab.bcast(0, "demo");
    for name in ["video", "audio"] {
        let said = Lab::expect(
            0,
            &mut lab.command("ffmpeg", &format!("-v error -xerror -i bcast-demo/{name}.mp4 -f framecrc -")),
        );
        let (frames, others): (Vec<_>, Vec<_>) = said.lines().partition(|line| line.starts_with("0,"));
        assert!(frames.len() >= 255 && others.iter().all(|line| line.starts_with('#')), "{said}");
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_our_key_messages_as_well_formed() {
    let lab = Lab::with_service("--rating 9:4 --policy 08,cost=5,purse=9");
    let [ltkm, stkm] =
        ["ltkm", "stkm"].map(|kind| lab.read(&format!("s/{kind}/{}", lab.names_in(&format!("s/{kind}"))[0])));
    let smk = bcast_uicc::Profile::parse(&lab.read("s/card.toml")).unwrap().smks[0].key.clone();
    let verification = bcast_mikey::Verification::seal(&bcast_mikey::Ltkm::parse(&ltkm).unwrap(), &smk, None).unwrap();
    let (mut capture, mikey) =
        (bcast_flute::capture::Writer::new(Vec::new()).unwrap(), "127.0.0.1:2269".parse().unwrap());
    for payload in [&ltkm, &stkm, &verification] {
        capture
            .write(&bcast_flute::capture::Datagram { time: UNIX_EPOCH, source: mikey, destination: mikey, payload })
            .unwrap();
    }
    std::fs::write(lab.path("keys.pcap"), capture.into_inner()).unwrap();
    let fields =
        "-e mikey.next_payload -e mikey.ext.type -e mikey.kemac.mac -e mikey.v.ver_data -e _ws.expert -e _ws.malformed";
    let said = Lab::expect(0, &mut lab.command("tshark", &format!("-r keys.pcap -T fields -E separator=; {fields}")));
    let mac = |message: &[u8]| bcast_text::Hex(&message[message.len() - 20..]).to_string();
    let expected = [
        format!("21,21,5,11,6,6,1,0;3,5;{};;;", mac(&ltkm)),
        format!("21,21,5,1,0;3,5;{};;;", mac(&stkm)),
        format!("5,6,9,0;;;{};;", mac(&verification)),
    ];
    assert_eq!(said.lines().take(3).collect::<Vec<_>>(), expected);
}
