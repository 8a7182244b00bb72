//! The state file.

use std::{fs, path::Path};

use bcast_card::{CardKind, Error, wire::StatusWord};
use bcast_text::Hex;
use bcast_uicc::{StateError, Uicc};

use crate::kit::*;

fn resume(path: &Path) -> Bench {
    Bench::with(Uicc::with_state(&locked_profile(), path).unwrap(), pins("4711", ""))
}

#[test]
fn a_charge_and_a_pin_try_are_on_the_disk_before_the_card_says_anything() {
    let folder = tempfile::tempdir().unwrap();
    let [path, copy] = ["state", "copy"].map(|name| folder.path().join(name));
    let mut bench = resume(&path).granted([grant(0x00, 5, 0, Some(20))]);
    let message = seal(&stkm(1));
    let send = format!("00898085 {:02x} 53{:02x}02 {} > 62F3", message.len() + 3, message.len() + 1, Hex(&message));
    converse(&mut bench.uicc, &format!("{send}\n00200081 08 30303030FFFFFFFF > 63C2"));
    fs::copy(&path, &copy).unwrap();
    check_resumed(&copy);
}

fn check_resumed(path: &Path) {
    let mut bench = resume(path);
    converse(&mut bench.uicc, "00200081 > 63C2");
    assert_eq!(bench.give(free(0x04), VALID), Err(Error::StaleLtkm));
    assert_eq!([bench.watch([1]), bench.watch([2])], [Err(Error::KeyNotValid), Ok(())]);
    assert_eq!(bench.balances().live, 10);
}

const FORMAT_1: &str = include_str!("data/state-1.json");

#[test]
fn a_state_of_format_1_loads() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("state"), FORMAT_1).unwrap();
    check_resumed(&folder.path().join("state"));
}

#[test]
fn a_file_that_is_not_this_card_s_state_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let refusal = |text: &str, kind| {
        fs::write(&path, text).unwrap();
        let error = Uicc::with_state(&profile(kind), &path).err().unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
        error
    };
    assert!(matches!(refusal(FORMAT_1, CardKind::Bsim), StateError::OtherCard));
    assert!(matches!(refusal(&FORMAT_1[..300], CardKind::BcastUsim), StateError::Damaged(_)));
    assert!(matches!(refusal(r#"{"format": 2}"#, CardKind::BcastUsim), StateError::Format(2)));
    assert!(matches!(Uicc::with_state(&locked_profile(), folder.path()), Err(StateError::NotAFile)));
}

#[test]
#[cfg(unix)]
fn the_file_is_private_and_locked_under_any_name() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = tempfile::tempdir().unwrap();
    let [path, alias] = ["state", "alias"].map(|name| folder.path().join(name));
    fs::write(&path, "").unwrap();
    symlink(&path, &alias).unwrap();
    let first = resume(&path);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(
        [&path, &alias].iter().all(|name| matches!(Uicc::with_state(&locked_profile(), name), Err(StateError::Locked)))
    );
    drop(first);
}

#[test]
fn what_cannot_be_saved_has_not_happened() {
    let folder = tempfile::tempdir().unwrap();
    let mut bench = resume(&folder.path().join("state")).granted([grant(0x00, 5, 0, Some(20))]);
    folder.close().unwrap();
    assert!(matches!(bench.watch([1]), Err(Error::Status { status: StatusWord::MEMORY_FAILURE, .. })));
    assert_eq!(bench.balances().live, 20);
    let script = "0089A085 00 > 6985
                  00200081 08 30303030FFFFFFFF > 6581
                  00200081 08 32353830FFFFFFFF > 6581
                  00200081 > 63C3";
    converse(&mut bench.uicc, script);
}
