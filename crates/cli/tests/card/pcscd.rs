//! The real pcscd with vpcd. Each test runs again inside namespaces of its own, where it starts that service.

use std::{
    env,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use crate::kit::*;

/// Whether this is the run inside. The one outside has then already passed or failed with it.
pub fn is_inside() -> bool {
    const INSIDE: &str = "BCAST_TEST_NAMESPACE";
    if env::var_os(INSIDE).is_some() {
        return true;
    }
    // vpcd listens on every interface. The process namespace ends whatever the test leaves running.
    let script =
        r#"ip link set lo up && mount -t tmpfs tmpfs /run && exec "$0" --exact "$1" --include-ignored --nocapture"#;
    let mut command = Command::new("unshare");
    command.args(["--net", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", script]).env(INSIDE, "1");
    let output = run(command.arg(env::current_exe().unwrap()).arg(thread::current().name().unwrap()), 0);
    assert!(output.contains("1 passed"), "{output}");
    false
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it did not happen");
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn readers_with(desk: &Desk, words: &str) -> usize {
    String::from_utf8(desk.bcast("card readers").output().unwrap().stdout).unwrap().matches(words).count()
}

pub fn start_pcscd(desk: &Desk) -> Running {
    let pcscd = Running::start(desk.program("pcscd", "--foreground --critical"));
    wait_until(|| readers_with(desk, "Virtual PCD") == 2);
    pcscd
}

pub fn insert(desk: &Desk, options: &str) -> Running {
    let before = readers_with(desk, "3b021450");
    let card = Running::start(desk.bcast(&format!("sim card {options}")));
    wait_until(|| readers_with(desk, "3b021450") > before);
    card
}
