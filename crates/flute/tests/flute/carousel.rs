use bcast_flute::Session;

use crate::*;

const OLD: &[u8] = b"same old end.";
const NEW: &[u8] = b"same new end.";

/// A terminal that has received [`OLD`] as `a`, under TOI 1.
fn after_first_delivery(instance: u32) -> Terminal {
    let mut terminal = Terminal::new();
    assert_eq!(
        terminal.hear(&[fdt(instance, &file(1, "a", OLD.len())), object(1, &[], OLD)].concat()),
        [got("a", OLD)]
    );
    terminal
}

#[test]
fn a_carousel_is_delivered_once_however_long_it_turns() {
    let mut terminal = after_first_delivery(1);
    for round in 0..100 {
        terminal.wait(100);
        assert_eq!(terminal.hear(&[fdt(round, &file(1, "a", OLD.len())), object(1, &[], OLD)].concat()), []);
    }
    assert_eq!(terminal.finish(), []);
}

#[test]
fn two_lossy_rounds_make_one_object_even_after_the_loss_was_reported() {
    let (mut terminal, packets) = (Terminal::new(), object(1, &[], OLD));
    terminal.hear(&[&fdt(1, &file(1, "a", OLD.len())), &packets[1..]].concat());
    assert_eq!(terminal.wait(30), [lost("a", Cause::Incomplete { missing: 1, total: 4 })]);
    assert_eq!(terminal.hear(&packets[..1]), [got("a", OLD)]);
}

#[test]
fn a_reused_toi_is_delivered_under_its_new_name_whichever_comes_first() {
    for data in [NEW, b"same old end. And more", b"same"] {
        let (announcement, packets) = (fdt(0, &file(1, "b", data.len())), object(1, &[], data));
        assert_eq!(after_first_delivery(0xF_FFFF).hear(&[&announcement[..], &packets].concat()), [got("b", data)]);
        if !OLD.starts_with(data) {
            assert_eq!(after_first_delivery(0xF_FFFF).hear(&[packets, announcement].concat()), [got("b", data)]);
        }
    }
}

#[test]
fn new_content_announced_in_the_same_words_is_delivered_at_once() {
    assert_eq!(
        after_first_delivery(1).hear(&[fdt(2, &file(1, "a", NEW.len())), object(1, &[], NEW)].concat()),
        [got("a", NEW)]
    );
}

#[test]
fn new_content_that_is_never_announced_goes_by_the_old_name_only_if_it_fits() {
    let mut terminal = after_first_delivery(1);
    assert_eq!(terminal.hear(&[object(1, &[], NEW), object(1, &[], NEW), object(1, &[], OLD)].concat()), []);
    assert_eq!(terminal.wait(1), [got("a", NEW), got("a", OLD)]);
    terminal.hear(&object(1, &[], b"same new end. Or not"));
    assert_eq!((terminal.wait(2), terminal.finish()), (vec![], vec![lost("?", Cause::NoFdt)]));
}

#[test]
fn the_end_of_an_old_round_never_fills_a_hole_in_new_content() {
    let mut terminal = Terminal::new();
    terminal.receiver.expect_no_fdt(Session { channel: (), tsi: 1 });
    let [old, new] = [b"AAAABBBBCCCC", b"AAAAbbbbcccc"].map(|data| object(1, &fti(12, SYMBOL), data));
    assert_eq!(terminal.hear(&[&old[..], &old[2..], &new[..2]].concat()), [got("?", "AAAABBBBCCCC")]);
    assert_eq!(terminal.hear(&new[2..]), [got("?", "AAAAbbbbcccc")]);
}

#[test]
fn each_new_key_under_one_toi_is_delivered_once() {
    let mut terminal = Terminal::new();
    terminal.receiver.expect_no_fdt(Session { channel: (), tsi: 1 });
    let packets = ["one", "one", "two", "two", "three"].map(|key| packet(5, &fti(key.len(), 1400), 0, key.as_bytes()));
    assert_eq!(terminal.hear(&packets), [got("?", "one"), got("?", "two"), got("?", "three")]);
}

#[test]
fn an_overtaken_fdt_is_ignored_but_a_restarted_sender_is_not() {
    let mut terminal = after_first_delivery(7);
    let earlier = [fdt(6, &file(1, "b", OLD.len())), object(1, &[], OLD)].concat();
    assert_eq!(terminal.hear(&earlier), []);
    terminal.wait(5);
    assert_eq!(terminal.hear(&earlier), [got("b", OLD)]);
}

#[test]
fn a_location_reused_under_a_new_toi_is_delivered_again() {
    assert_eq!(
        after_first_delivery(1).hear(&[object(2, &[], NEW), fdt(2, &file(2, "a", NEW.len()))].concat()),
        [got("a", NEW)]
    );
}
