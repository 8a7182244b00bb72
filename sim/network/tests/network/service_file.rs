//! `network.toml`.

use bcast_mikey::{Credit, Policy, Validity};
use bcast_network::Service;

const FORMAT_1: &str = r#"format = 1
issuer = "bsm.bcast.example"

[[service]]
id = "news"

[[key]]
domain = "00f110"
id = "00010001"
key = "000102030405060708090a0b0c0d0e0f"
rand = "a0a1a2a3"
low = 0
high = 100000
rights = [{ policy = "0C", add_count = 7, keep_credit = true }, { policy = "03", cost = 5, purse = 14, tbk_id = 70000, tbk_uri = "", report_on = "03" }]

[[key]]
domain = "00f110"
id = "00020001"
key = "101112131415161718191a1b1c1d1e1f"
rand = "b0b1b2b3"
low = 1
high = 9

[[kid]]
kid = "abababab-abab-abab-abab-abababababab"
stkm_kid = "00f110000100010002"
"#;

#[test]
fn format_1_is_read_and_written() {
    let service = Service::parse(FORMAT_1.as_bytes()).unwrap();
    let [counted, paid] = [0, 1].map(|index| service.keys[0].rights[index].grant.clone().unwrap());
    assert_eq!((counted.policy, counted.count, counted.keep_credit), (Policy::LIVE_TEK_COUNTER, Credit::Add(7), true));
    assert_eq!((paid.cost, paid.purse), (5, Some(Credit::Set(14))));
    assert_eq!(service.keys[1].key.validity, Validity::TekIds { low: 1, high: 9 });
    assert_eq!(*service.to_toml(), FORMAT_1);
}

#[test]
fn what_could_not_be_sent_as_written_is_refused_with_its_line() {
    for (from, to, message) in [
        ("bsm.bcast", "bsm bcast", "line 2: `issuer` must be a host name"),
        ("\"03\", cost", "\"04\", cost", "line 14: `policy` is given a cost"),
        ("add_count = 7", "add_count = 5000000", "line 14: `policy` cannot be sent"),
        ("add_count = 7", "count = 1, add_count = 7", "line 14: `add_count` and `count` are both given"),
        ("high = 9", "high = 65536", "line 22: `high` must be a whole number from 0 that fits 16 bits"),
    ] {
        let error = Service::parse(FORMAT_1.replacen(from, to, 1).as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
}
