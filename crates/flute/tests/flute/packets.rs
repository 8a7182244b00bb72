use bcast_flute::{Packet, PacketError, Session};
use bcast_text::hex;

use crate::*;

#[test]
fn every_width_of_cci_tsi_and_toi_is_read_with_or_without_times() {
    for bits in 0..=255u8 {
        let (c, s, o, h, t, r) = (bits >> 6, bits >> 5 & 1, bits >> 3 & 3, bits >> 2 & 1, bits >> 1 & 1, bits & 1);
        let [cci, tsi, toi, times] = [4 + 4 * c, 4 * s + 2 * h, 4 * o + 2 * h, 4 * (t + r)].map(usize::from);
        let fields = [vec![9; cci], vec![0x11; tsi], vec![0x22; toi], vec![0xC0; times]].concat();
        let flags = s << 7 | o << 5 | h << 4 | t << 3 | r << 2;
        let datagram = [&[0x10 | c << 2, flags, 1 + fields.len() as u8 / 4, 0][..], &fields, b"rest"].concat();
        let packet = Packet::parse(&datagram).unwrap();
        let expected = |digits: &str, bytes| u128::from_str_radix(&format!("0{}", digits.repeat(bytes)), 16).unwrap();
        assert_eq!((packet.tsi.into(), packet.toi), (expected("11", tsi), expected("22", toi)));
        assert_eq!((packet.fdt, packet.payload), (None, &b"rest"[..]));
    }
}

#[test]
fn unknown_extensions_of_both_kinds_are_skipped() {
    let datagram = packet(0, &hex("0502aaaaaaaaaaaa fabbbbbb c02fffff c1030000 02028000ee6b2800").unwrap(), 0, b"");
    let packet = Packet::parse(&datagram).unwrap();
    assert_eq!((packet.fdt, packet.encoding, packet.sender_time), (Some((2, 0xF_FFFF)), Some(3), Some(4_000_000_000)));
}

#[test]
fn broken_headers_are_refused_by_their_cause() {
    for (datagram, error) in [
        ("1010", PacketError::CutOff),
        ("80100300", PacketError::Version(8)),
        ("10100900 00000000 00010001", PacketError::CutOff),
        ("10100200 00000000 00010001", PacketError::HeaderLength),
        ("10100400 00000000 00010001 05000000", PacketError::HeaderLength),
        ("10100400 00000000 00010001 05020000", PacketError::HeaderLength),
    ] {
        assert_eq!(Packet::parse(&hex(datagram).unwrap()), Err(error), "{datagram}");
    }
}

#[test]
fn a_packet_may_hold_several_symbols_and_a_padded_last_one() {
    let packets = [fdt(1, &file(1, "a", 10)), vec![packet(1, &[], 0, b"01234567"), packet(1, &[], 2, b"89\0\0")]];
    assert_eq!(Terminal::new().hear(&packets.concat()), [got("a", "0123456789")]);
}

#[test]
fn a_cut_symbol_is_not_taken_for_a_whole_one() {
    let mut terminal = Terminal::new();
    terminal.hear(&[fdt(1, &file(1, "a", 7)), vec![packet(1, &[], 0, b"012"), packet(1, &[], 1, b"45")]].concat());
    assert_eq!(terminal.finish(), [lost("a", Cause::Incomplete { missing: 2, total: 2 })]);
    assert_eq!(terminal.receiver.stats().bad_packets, 2);
}

#[test]
fn raptor_sub_blocks_are_put_back_in_order() {
    // RFC 5053, 5.3.1.2, with F=22, T=6, Al=2 and N=2: K is 4, and the sub-symbols have 4 and 2 bytes.
    let fti = hex("4004 000000000016 0000 0006 0001 02 02").unwrap();
    let symbols: [&[u8]; 4] = [b"abcdqr", b"efghst", b"ijkluv", b"mnop"];
    let mut packets: Vec<_> = (0..).zip(symbols).map(|(id, symbol)| packet(1, &fti, id, symbol)).collect();
    packets.iter_mut().for_each(|packet| packet[3] = 1);
    let mut terminal = Terminal::new();
    terminal.receiver.expect_no_fdt(Session { channel: (), tsi: 1 });
    assert_eq!(terminal.hear(&packets), [got("?", "abcdefghijklmnopqrstuv")]);
}

#[test]
fn objects_without_an_fdt_come_by_their_extensions() {
    let zipped = gzip(b"key");
    let packets = object(5, &[fti(zipped.len(), SYMBOL), vec![193, 3, 0, 0]].concat(), &zipped);
    let mut told_late = Terminal::new();
    assert_eq!(told_late.hear(&packets), []);
    told_late.receiver.expect_no_fdt(Session { channel: (), tsi: 1 });
    assert_eq!(told_late.events(), [got("?", "key")]);

    let mut never_told = Terminal::new();
    never_told.hear(&[packets, object(6, &[], b"no FTI")].concat());
    assert_eq!(never_told.wait(60), [got("?", "key"), lost("?", Cause::NoFdt)]);
}

#[test]
fn fdts_may_be_compressed_empty_or_partly_wrong() {
    let files = format!("<File TOI='x' Content-Location='b'/>{}{}", file(1, "a", 2), file(2, "empty", 0));
    let compressed = raw_fdt(3, &[193, 3, 0, 0], &gzip(fdt_xml(START + 9, &files).as_bytes()));
    let mut terminal = Terminal::new();
    let packets = [fdt(1, ""), raw_fdt(2, &[], b"<html/>"), compressed.clone(), compressed, object(1, &[], b"hi")];
    assert_eq!(terminal.hear(&packets.concat()), [got("empty", ""), got("a", "hi")]);
    assert_eq!((terminal.receiver.stats().fdts, terminal.receiver.stats().bad_fdts), (3, 1));
}

#[test]
fn an_expired_fdt_names_nothing_until_it_is_renewed() {
    let short_lived = raw_fdt(1, &[], fdt_xml(START + 5, &(file(1, "a", 2) + &file(2, "b", 2))).as_bytes());
    let mut terminal = Terminal::new();
    terminal.hear(&short_lived);
    terminal.wait(7);
    assert_eq!(terminal.hear(&[object(1, &[], b"hi"), object(2, &[], b"ho"), short_lived].concat()), []);
    assert_eq!(terminal.hear(&fdt(2, &file(1, "a", 2))), [got("a", "hi")]);
    assert_eq!((terminal.finish(), terminal.receiver.stats().expired_fdts), (vec![lost("b", Cause::FdtExpired)], 1));
}

#[test]
fn expiry_goes_by_the_senders_clock_and_across_the_ntp_era() {
    let sent_at = [&[2, 2, 0x80, 0][..], &(u32::MAX - 5).to_be_bytes()].concat();
    let heard = |expires| {
        let announcement = raw_fdt(1, &sent_at, fdt_xml(expires, &file(1, "a", 2)).as_bytes());
        Terminal::new().hear(&[announcement, object(1, &[], b"hi")].concat())
    };
    assert_eq!((heard(10), heard(START + 10)), (vec![got("a", "hi")], vec![]));
}

#[test]
fn a_wrong_digest_withholds_the_object_until_a_good_round() {
    // RFC 1321's digest of "abc".
    let entry = "<File TOI='1' Content-Location='a' Content-Length='3' Content-MD5='kAFQmDzST7DWlj99KOF/cg=='/>";
    let packets = [fdt(1, entry), object(1, &[], b"abd"), object(1, &[], b"abc")];
    assert_eq!(Terminal::new().hear(&packets.concat()), [lost("a", Cause::Digest), got("a", "abc")]);
}

#[test]
fn what_cannot_be_received_is_reported_by_name_and_cause() {
    let zipped = gzip(b"abc");
    let length = zipped.len();
    for (attributes, data, cause) in [
        ("Content-Length='3' FEC-OTI-FEC-Encoding-ID='5'".into(), &b"abc"[..], Cause::UnsupportedFec(5)),
        ("Transfer-Length='3' Content-Encoding='br'".into(), b"abc", Cause::UnsupportedEncoding),
        ("Transfer-Length='3' Content-Encoding='gzip'".into(), b"abc", Cause::Compression),
        (
            format!("Transfer-Length='{length}' Content-Length='4' Content-Encoding='gzip'"),
            &zipped,
            Cause::Length { announced: 4, found: 3 },
        ),
        (
            "Content-Length='3' FEC-OTI-Encoding-Symbol-Length='0'".into(),
            b"abc",
            Cause::Parameters("the symbol length must be 1 to 65535"),
        ),
        ("Content-Length='3'".into(), b"", Cause::NothingReceived),
    ] {
        let mut terminal = Terminal::new();
        let mut seen = terminal.hear(
            &[fdt(1, &format!("<File TOI='1' Content-Location='a' {attributes}/>")), object(1, &[], data)].concat(),
        );
        seen.extend(terminal.finish());
        assert_eq!(seen, [lost("a", cause)]);
    }
}

#[test]
fn close_flags_leave_time_for_reordered_packets() {
    let mut packets = [object(1, &[], b"01234567"), object(2, &[], b"01234567")].concat();
    packets[1][1] |= 1;
    packets[3][1] |= 1;
    let mut terminal = Terminal::new();
    terminal.hear(&fdt(1, &[file(1, "a", 8), file(2, "b", 8), file(3, "c", 8)].concat()));
    assert_eq!(terminal.hear(&[1, 3, 0].map(|at| packets[at].clone())), [got("a", "01234567")]);
    assert_eq!(terminal.wait(1), [lost("b", Cause::Incomplete { missing: 1, total: 2 })]);
    assert_eq!(terminal.hear(&[hex("10820300 00000000 00000001").unwrap()]), []);
    assert_eq!(terminal.wait(1), [lost("c", Cause::NothingReceived), Seen::Closed]);
    assert_eq!(terminal.receiver.poll_timeout(), None);
}

#[test]
fn sessions_on_different_channels_do_not_mix() {
    let mut receiver = Receiver::new(Config::default());
    let packets = [fdt(1, &file(1, "a", 8)), object(1, &[], b"01234567")].concat();
    for (channel, at) in [('x', 0), ('y', 0), ('x', 1), ('y', 2), ('y', 1)] {
        receiver.handle_packet(start(), channel, &packets[at]).unwrap();
    }
    assert!(matches!(receiver.poll_event(), Some(Event::Object(object)) if object.session.channel == 'y'));
    assert_eq!(receiver.poll_event(), None);
}
