//! The card profile.

use bcast_uicc::{Profile, settings::MAX_BYTES};

use crate::kit::*;

const FORMAT_1: &str = r#"format = 1
kind = "bcast-usim"
imsi = "001010123456789"
k = "465b5ce8b199b49faa5f0a2ee238a6bc"
opc = "cd63cb71954a9f4e48a5994e37a02baf"
pin = "4711"
puk = "12345678"

[[smk]]
issuer = "bsm.bcast.example"
btid = "AAAA@bsf.bcast.example"
key = "5151515151515151515151515151515151515151515151515151515151515151"

[parental]
pin = "2580"
levels = [{ rating_type = 9, granted = 3 }, { rating_type = 2, granted = 3 }]
"#;

#[test]
fn format_1_is_read_and_written() {
    assert_eq!(Profile::parse(FORMAT_1.as_bytes()), Ok(locked_profile()));
    assert_eq!(*locked_profile().to_toml(), FORMAT_1);
}

#[test]
fn a_profile_as_people_save_or_type_it_reads_the_same() {
    let utf16 = [0xFEFF].into_iter().chain(FORMAT_1.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let typed =
        FORMAT_1.replace("\"4711\"", "4711").replace("465b5c", " 0x46 5B 5C").replace("bcast-usim", "BCAST_USIM ");
    let texts = [FORMAT_1.replace('\n', "\r\n"), FORMAT_1.replace('\n', "\r"), FORMAT_1.replace("imsi", "IMSI"), typed];
    for file in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(Profile::parse(&file), Ok(locked_profile()));
    }
}

#[test]
fn a_fault_is_given_its_line_and_no_secret_is_quoted() {
    for (from, to, message) in [
        ("format = 1", "format = 2", "line 1: `format` is 2"),
        ("bcast-usim", "sim", "line 2: `kind` is wrong: the kinds are"),
        ("\"0010", "\"x010", "line 3: `imsi` must be 6 to 15 digits"),
        ("a6bc\"", "a6\"", "line 4: `k` is wrong"),
        ("a6bc\"", "a6bc", "line 4: not TOML"),
        ("opc", "#", "`opc` is missing"),
        ("\"4711\"", "\"4711x\"", "line 6: `pin` is wrong: a PIN is 4 to 8 digits"),
        ("puk", "pukk", "line 7: this setting is unknown"),
        ("puk", "PIN", "this setting is unknown here, or given twice"),
        ("btid", "#", "line 9: `btid` is missing"),
        ("granted = 3", "granted = 256", "line 16: `granted` must be a whole number"),
    ] {
        let error = Profile::parse(FORMAT_1.replacen(from, to, 1).as_bytes()).unwrap_err().to_string();
        assert!(error.contains(message) && !error.contains("465b") && !error.contains("4711"), "{error}");
    }
}

#[test]
fn a_profile_may_have_32_smks_and_4_mib_and_no_more() {
    let mut profile = locked_profile();
    for (count, accepted) in [(32, true), (33, false)] {
        profile.smks.resize(count, profile.smks[0].clone());
        assert_eq!(Profile::parse(profile.to_toml().as_bytes()).is_ok(), accepted);
    }
    let long = format!("{FORMAT_1}#{}", " ".repeat(MAX_BYTES));
    assert_eq!(
        [MAX_BYTES, MAX_BYTES + 1].map(|length| Profile::parse(&long.as_bytes()[..length]).is_ok()),
        [true, false]
    );
}
