//! Hostile input to the real binary, under a cap on memory and processor time. A run that passes its cap is killed,
//! and so has no exit status.
#![cfg(target_os = "linux")]

mod boxes;
mod broadcast;
mod card;
mod manifests;
#[allow(dead_code)]
#[path = "../receive/support.rs"]
mod support;

use std::fs;
use support::Lab;

/// Any key will do where the input is refused first.
const KEY: &str = "--key 000102030405060708090a0b0c0d0e0f";

/// A scratch folder whose commands run under a cap.
struct Capped {
    lab: Lab,
    /// Of heap and thread stacks.
    mebibytes: u64,
    /// Of processor time, in an unoptimised build.
    seconds: u64,
}

impl Capped {
    fn new() -> Self {
        Self::with(64, 5)
    }

    fn with(mebibytes: u64, seconds: u64) -> Self {
        Self { lab: Lab::new(), mebibytes, seconds }
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.lab.path(name), contents).unwrap();
    }

    /// Runs a shell line in which `bcast` is the capped binary. A hang ends with status 124.
    #[track_caller]
    fn run(&self, line: &str, status: i32, words: &str) -> String {
        let (kibibytes, seconds) = (self.mebibytes << 10, self.seconds);
        let capped =
            format!(r#"bcast() (ulimit -d {kibibytes} && ulimit -t {seconds} && exec timeout 90 "$BCAST" "$@")"#);
        let said = Lab::expect(status, self.lab.command("sh", "-c").arg(format!("{capped}; {line}")));
        assert!(said.contains(words), "{line}: {said}");
        said
    }
}

#[test]
fn the_cap_stops_a_run_that_passes_it() {
    for (mebibytes, line) in [(64, "bcast inspect big.mpd"), (8, "! bcast inspect big.mpd")] {
        let capped = Capped::with(mebibytes, 10);
        capped.write("big.mpd", format!("<MPD><Period/></MPD>{}", " ".repeat(9 << 20)));
        capped.run(line, 0, "");
    }
}
