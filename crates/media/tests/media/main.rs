//! Each edge of the formats, on boxes built here and encrypted by other code than the decryptor's.

mod build;
mod ciphers;
mod containers;
mod fragments;
mod outside;
mod refusals;
mod signalling;

use bcast_media::{Decryptor, Error, Key, KeyId, KeyRequest, Keys, Reason, Signal};

/// Gives the key `[n; 16]` for the KID `[n; 16]`, and `[1; 16]` for other names, and logs what it is told and asked.
#[derive(Default)]
struct Log {
    events: Vec<String>,
    missing: Option<u8>,
}

impl Keys for Log {
    type Error = &'static str;

    fn signal(&mut self, signal: Signal<'_>) {
        self.events.push(match signal {
            Signal::Pssh(pssh) => format!("pssh {}", pssh.system_id[0]),
            Signal::KeyInfo(entry) => format!("obki {}", entry.id_type),
            other => format!("{other:?}"),
        });
    }

    fn key(&mut self, request: &KeyRequest) -> Result<Key, Self::Error> {
        let number = if let KeyId::Kid(kid) = request.id { kid.0[0] } else { 1 };
        self.events.push(format!("key {number}"));
        if self.missing == Some(number) { Err("not subscribed") } else { Ok(Key::new([number; 16])) }
    }
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// Decrypts `file`, checks that it ends with `clear` and shows no protection, and returns the key source's log.
#[track_caller]
fn decrypts_to(mut file: Vec<u8>, clear: &[u8]) -> Vec<String> {
    let (mut log, len) = (Log::default(), file.len());
    assert!(!file.ends_with(clear), "the test's input is not encrypted");
    assert_eq!(Decryptor::default().decrypt(&mut file, 0, &mut log), Ok(0..len));
    assert!(file.ends_with(clear), "wrong samples");
    for kind in ["encv", "sinf", "tenc", "senc", "saiz", "saio", "seig", "pssh", "uuid"] {
        assert!(!holds(&file, kind.as_bytes()), "{kind} is left");
    }
    log.events
}

/// Why `file` is refused; it must be left untouched.
#[track_caller]
fn refusal_by(decryptor: &mut Decryptor, file: &[u8]) -> Reason {
    let mut copy = file.to_vec();
    let Err(Error::Media(fault)) = decryptor.decrypt(&mut copy, 0, &mut Log::default()) else { panic!("not refused") };
    assert!(copy == file, "the buffer was changed");
    fault.reason
}

#[track_caller]
fn refusal(file: &[u8]) -> Reason {
    refusal_by(&mut Decryptor::default(), file)
}
