//! Cards whose answers never end.

use crate::{Capped, support::CARD};

#[test]
fn an_answer_in_endless_blocks_is_given_up() {
    let capped = Capped::new();
    capped.lab.bcast(0, "sim protect --out s --seed 1");
    let decrypt =
        format!("bcast decrypt s/video-init.mp4 s/video-1.m4s {CARD} --out out.mp4 --card-fault tiny-blocks=1");
    capped.run(&format!("{decrypt} --card-fault endless"), 5, "1024");
    capped.run(&format!("bcast receive s {CARD} --card-fault endless --out out"), 5, "1024");
    capped.run(&decrypt, 0, "");
}

/// A card for vpcd that gives `$1`, with its length, in answer to every APDU.
#[cfg(feature = "pcsc")]
const STUBBORN_CARD: &str = r#"
until exec 3<>/dev/tcp/127.0.0.1/35963; do sleep 0.1; done 2>/dev/null
take() { dd bs=1 count="$1" status=none <&3 | od -An -v -tu1; }
while read -r high low < <(take 2); do
    read -r first second _ < <(take $((high * 256 + low)))
    if [[ $second ]]; then printf "$1" >&3; elif ((first == 4)); then printf '\0\4\x3B\x02\x14\x50' >&3; fi
done
"#;

#[test]
#[cfg(feature = "pcsc")]
#[ignore = "needs root, pcscd and vpcd"]
fn a_card_in_a_reader_that_asks_for_get_response_for_ever_is_given_up() {
    let capped = Capped::new();
    capped.write("card.sh", STUBBORN_CARD);
    // vpcd listens on every interface, hence the network namespace. The process namespace ends pcscd and the card.
    capped.write(
        "reader.sh",
        r#"ip link set lo up && mount -t tmpfs tmpfs /run || exit 9
        pcscd --foreground --critical &
        bash card.sh "$1" &
        until "$BCAST" card readers 2>&1 | grep -q 3b021450; do sleep 0.1; done
        ulimit -d 65536 && ulimit -t 5 && "$BCAST" card info --card pcsc"#,
    );
    let with_data = format!(r"\0\x82{}\x61\x80", r"\0".repeat(128));
    for (answer, words) in [(r"\0\2\x61\x10", "GET RESPONSE brings no data"), (&with_data, "1024")] {
        let line = format!("timeout 300 unshare --net --mount --pid --fork --kill-child sh reader.sh '{answer}'");
        capped.run(&line, 5, words);
    }
}

#[test]
fn stkm_files_are_counted_before_any_is_read() {
    let capped = Capped::with(128, 20);
    capped.write("a.mp4", "");
    std::fs::create_dir(capped.lab.path("s")).unwrap();
    (0..128).for_each(|number| capped.write(&format!("s/{number}"), ""));
    // Without a card, the LTKM is refused just after the count.
    let line = format!("bcast decrypt a.mp4 --out b.mp4 --ltkm s {}", "--stkm s ".repeat(1024));
    capped.run(&line, 2, "--ltkm is for a card");
    capped.run(&format!("{line} --stkm s/0"), 3, "more than 131072 files");
}
