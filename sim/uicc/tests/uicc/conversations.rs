//! Literal APDUs, as TS 102 221 has them.

use bcast_card::{CardKind, Protocol};
use bcast_text::Hex;
use bcast_uicc::{Uicc, vpcd::VirtualCard};

use crate::kit::*;

fn card(kind: CardKind) -> Uicc {
    Uicc::new(&profile(kind))
}

#[test]
fn files_are_selected_by_id_path_and_partial_aid() {
    converse(
        &mut card(CardKind::Bsim),
        "00A40004 02 2F00 00      > 621A 8205 4221002002 8302 2F00 8A0105 8C0303FF00 8002 0040 8801F0 9000
         00B20104 20              > 6118 4F10 A0000000871002 .. 9000
         00B20204 20              > 6118 4F10 A0000004120001 .. 9000
         00B20304 20              > 6A83
         00A4000C 02 6F07         > 6A82
         00A4000C 02 7FFF         > 6A82
         00A4040C 03 A00000       > 9000
         80F20001 00              > 8410 A0000000871002 .. 9000
         00A4040E 03 A00000       > 9000
         80F20001 00              > 8410 A0000004120001 .. 9000
         00A4040E 03 A00000       > 6A82
         00A4040C 05 A000000087   > 9000
         00A4090C 02 6F07         > 9000
         00B00000 09              > 08 0910101032547698 9000
         00A4080C 02 2FE2         > 9000
         00B00000 02              > 9800 9000
         00A4080C 04 7FFF6FAD     > 9000
         00B00003 01              > 02 9000
         00B00004 01              > 6B00
         00B20104 00              > 6981
         00A4080C 04 2F006FAD     > 6A82
         00A4030C                 > 9000
         80F20000 00              > 621E 82027821 83023F00 .. 9000
         00B00000 01              > 6986
         00A4044C 05 A000000087   > 9000
         80F20001 00              > 6985",
    );
}

#[test]
fn records_are_read_forwards_backwards_and_by_short_id() {
    converse(
        &mut card(CardKind::Bsim),
        "00B200F2 20 > 6118 4F10 A000000087 .. 9000
         00B20002 20 > 6118 4F10 A000000412 .. 9000
         00B20002 20 > 6A83
         00B20003 20 > 6118 4F10 A000000087 .. 9000
         00B20003 20 > 6A83
         00B20004 20 > 6118 4F10 A000000087 .. 9000
         00B08200 01 > 98 9000",
    );
}

#[test]
fn each_kind_has_its_services() {
    for (kind, table) in KINDS.into_iter().zip(["1804", "0800", "1800", "0000"]) {
        converse(&mut card(kind), &format!("{SELECT_USIM}\n00B08400 0A > 0000000000000000 {table} 9000"));
        assert_eq!(Bench::with(card(kind), Default::default()).card.info().unwrap().kind, kind);
    }
}

#[test]
fn only_the_bootstrapping_file_can_be_updated() {
    let script = "00A4000C 02 6FD6 > 9000
                  00D60001 02 ABCD > 9000
                  00B00000 04      > FFABCDFF 9000
                  00D600FE 02 ABCD > 6700
                  00D68700 01 00   > 6982
                  00A4000C 02 6FD7 > 9000
                  00DC0104 01 00   > 6982";
    converse(&mut card(CardKind::BcastUsim), &format!("{SELECT_USIM}\n{script}"));
}

#[test]
fn each_logical_channel_has_its_own_selection() {
    let mut card = card(CardKind::BcastUsim);
    converse(
        &mut card,
        "01A4000C 02 3F00 > 6881
         00700000 01 > 01 9000
         01A4040C 05 A000000087 > 9000
         01B08700 01 > 08 9000
         00B08700 01 > 6A82
         01700000 01 > 02 9000
         02B08700 01 > 08 9000
         00700000 01 > 03 9000
         00700000 01 > 6A81
         00708001    > 9000
         01B08700 01 > 6881
         00708000    > 6A86",
    );
    card.reset();
    converse(&mut card, "02B08700 01 > 6881");
}

#[test]
fn bad_commands_get_their_true_status() {
    converse(
        &mut card(CardKind::BcastUsim),
        "A0A40000 02 3F00 > 6E00
         0CA4000C 02 3F00 > 6882
         00FE0000 00 > 6D00
         00F20000 00 > 6E00
         00A4000C 03 3F00 > 6700
         00A4000C 000002 3F00 > 6700
         00A4 > 6700
         00A4070C 02 3F00 > 6A86
         00C00000 10 > 6985
         00898085 03 530102 > 6985
         00A4040C 05 A000000087 > 9000
         00898084 03 530102 > 9864
         00890085 01 00 > 6985
         0089A085 00 > 6985
         00898085 03 540102 > 6A80
         00898085 04 53010200 > 6700
         00898085 04 53821002 > 6A84
         00898085 04 53821001 > 63F1
         00898085 04 53020201 > 6A80",
    );
}

#[test]
fn t0_answers_through_get_response_and_corrects_lengths() {
    let mut card = card(CardKind::BcastUsim);
    card.set_protocol(Protocol::T0);
    converse(
        &mut card,
        "00A40004 02 2FE2 > 6119
         00C00000 00 > 6C19
         00C00000 04 > 62178202 6115
         00C00000 15 > 4121 .. 9000
         00C00000 15 > 6985
         00B00000 00 > 6C0A
         00B00000 0A > 980001012143658709F4 9000
         00B200F2 00 > 6C20
         00B200F2 20 > 6118 .. 9000",
    );
}

#[test]
fn a_chain_may_be_cut_anywhere_and_the_key_files_follow() {
    let mut bench = Bench::holding([free(0x04)]);
    let message = seal(&stkm(7));
    let script = format!(
        "00898085 01 53 > 63F1
         00890085 02 {:02x}02 > 63F1
         00890085 {:02x} {} > 62F3
         0089A085 05 > 7317AE1580 62F1
         00892085 00 > 0100 8610 {} 9000
         00892085 00 > 6985
         00A4000C 02 6FD7 > 9000
         00B20104 24 > 00F110 01 00010001 00000007 FF .. 9000
         00A4000C 02 6FD8 > 9000
         00B20104 80 > A02B 8016 {btid} 8211 {issuer} 8104 00000001 FF .. 9000
         00A4000C 02 6FDA > 9000
         00B20104 80 > 8016 {issuer} 0100000001 8116 {btid} FF .. 9000",
        message.len() + 1,
        message.len(),
        Hex(&message),
        Hex(tek(7).expose()),
        btid = Hex(BTID.as_bytes()),
        issuer = Hex(ISSUER.as_bytes()),
    );
    converse(&mut bench.uicc, &script);
}

#[test]
fn a_key_takes_two_apdus_under_either_protocol() {
    for (protocol, extra) in [(Protocol::T1, 0), (Protocol::T0, 10)] {
        let mut bench = Bench::holding([free(0x04)]);
        bench.uicc.lock().set_protocol(protocol);
        let before = bench.card.counters();
        bench.watch(1..=10).unwrap();
        let after = bench.card.counters();
        assert_eq!((after.apdus - before.apdus, after.t0_exchanges - before.t0_exchanges, after.teks), (20, extra, 10));
    }
}
