//! APDUs per key, and the time from an STKM to its TEK. With the feature `pcsc`, through a pcscd of its own too.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use bcast_card::{Card, CardKind, FixedPins, Protocol, Transport};
use bcast_mikey::{
    Key, KeyDomain, KeyMaterial, Ltkm, LtkmData, Policy, PolicyGrant, SealingKey, SekId, ServiceKey, Smk, Stkm,
    StkmData, StkmKid, TrafficProtocol, Validity,
};
use bcast_uicc::{Profile, ProfileSmk, Uicc};

const DOMAIN: KeyDomain = KeyDomain([0x00, 0xF1, 0x10]);
const SEK_ID: SekId = SekId { group: 1, number: 1 };
const SMK: Smk = Smk::new([1; 32]);
const SEK: Key = Key::new([2; 16]);
const TEK: Key = Key::new([3; 16]);
const RAND: [u8; 16] = [4; 16];

fn simulated(protocol: Protocol) -> Uicc {
    let mut profile = Profile::new(CardKind::BcastUsim, "001010000000001", SEK, TEK).unwrap();
    profile.smks.push(ProfileSmk { issuer: "issuer".into(), btid: "btid".into(), key: SMK });
    let mut card = Uicc::new(&profile);
    card.set_protocol(protocol);
    card
}

fn stkms(count: u16) -> Vec<Vec<u8>> {
    let seal = |tek| {
        let mut stkm = Stkm::new(StkmKid { domain: DOMAIN, sek: SEK_ID, tek }, tek.into());
        stkm.bcast = Some(StkmData::new(TrafficProtocol::CencCtr));
        stkm.seal(SealingKey::new(&SEK, &RAND), Some(&KeyMaterial::new(TEK))).unwrap()
    };
    (1..=count).map(seal).collect()
}

/// The median and the 99th percentile.
fn time_each(messages: &[Vec<u8>], mut work: impl FnMut(&[u8])) -> (Duration, Duration) {
    let time = |message: &Vec<u8>| {
        let start = Instant::now();
        work(black_box(message));
        start.elapsed()
    };
    let mut times: Vec<_> = messages.iter().map(time).collect();
    times.sort();
    (times[times.len() / 2], times[times.len() * 99 / 100])
}

/// `floor` is the least that the work could take, measured in the same run.
fn measure(name: &str, transport: impl Transport, count: u16, floor: (&str, Duration)) {
    let mut card = Card::open(transport, FixedPins::default()).unwrap();
    let mut ltkm = Ltkm::new(DOMAIN, SEK_ID, 1, &RAND, "issuer", "btid");
    ltkm.bcast = Some(LtkmData::granting(PolicyGrant::new(Policy::LIVE_SUBSCRIPTION)));
    card.send_ltkm(
        &ltkm.seal(&SMK, Some(&ServiceKey::new(SEK, Validity::Timestamps { low: 0, high: u32::MAX }))).unwrap(),
    )
    .unwrap();

    let before = card.counters();
    let (median, slow) = time_each(&stkms(count), |stkm| assert_eq!(card.send_stkm(stkm).unwrap().key, TEK));
    let per_key = |total: u64| total as f64 / f64::from(count);
    println!(
        "{name}: {} APDUs and {} T=0 exchanges per key; median {median:.1?}, 99% within {slow:.1?}; {:.1} times {} ({:.1?})",
        per_key(card.counters().apdus - before.apdus),
        per_key(card.counters().t0_exchanges - before.t0_exchanges),
        median.div_duration_f64(floor.1),
        floor.0,
        floor.1,
    );
}

fn main() {
    #[cfg(feature = "pcsc")]
    if std::env::args().any(|argument| argument == pcscd::INSIDE) {
        return pcscd::measure();
    }
    let open = |stkm: &[u8]| drop(black_box(Stkm::parse(stkm).unwrap().open(SealingKey::new(&SEK, &RAND))));
    let floor = ("opening the STKM alone", time_each(&stkms(50_000), open).0);
    measure("in process, T=1", simulated(Protocol::T1), 50_000, floor);
    measure("in process, T=0", simulated(Protocol::T0), 50_000, floor);
    #[cfg(feature = "pcsc")]
    pcscd::run_in_namespace();
}

#[cfg(feature = "pcsc")]
mod pcscd {
    use std::{process::Command, thread::sleep, time::Duration};

    use bcast_card::{MAX_RESPONSE, Protocol, Transport, pcsc::Pcsc};
    use bcast_uicc::vpcd;

    pub const INSIDE: &str = "--inside-namespace";

    /// vpcd listens on every interface, so it gets a network of its own. pcscd ends with the process namespace.
    pub fn run_in_namespace() {
        let script =
            r#"ip link set lo up && mount -t tmpfs tmpfs /run && { pcscd --foreground --critical & "$0" "$1"; }"#;
        let mut command = Command::new("unshare");
        command
            .args(["--net", "--mount", "--pid", "--fork", "sh", "-c", script])
            .arg(std::env::current_exe().unwrap())
            .arg(INSIDE);
        assert!(command.status().unwrap().success(), "this part needs root, pcscd and vpcd");
    }

    fn when_ready<T, E>(attempt: impl Fn() -> Result<T, E>) -> T {
        (0..200)
            .find_map(|_| attempt().map_err(|_| sleep(Duration::from_millis(50))).ok())
            .expect("pcscd did not start")
    }

    pub fn measure() {
        let _inserted = when_ready(|| vpcd::insert(super::simulated(Protocol::T0), vpcd::DEFAULT_ADDRESS, |_| {}));
        let mut reader = when_ready(|| Pcsc::connect(Some("Virtual PCD")));
        let status = vec![vec![0x80, 0xF2, 0x00, 0x0C, 0x00]; 2000];
        let floor =
            super::time_each(&status, |apdu| assert_eq!(reader.transmit(apdu, &mut [0; MAX_RESPONSE]), Ok(2))).0;
        super::measure("through pcscd, T=0", reader, 5000, ("one empty APDU in a transaction", floor));
    }
}
