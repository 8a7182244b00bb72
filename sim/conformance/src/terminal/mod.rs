//! Testing a terminal.

pub(crate) mod air;
mod case;
mod change;
mod command_line;
mod fragments;
pub(crate) mod judge;
mod live;
mod own;
mod process;
mod program;
mod reader;
mod samples;
mod server;
pub(crate) mod stage;

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use bcast_text::Hex;
use bcast_uicc::Uicc;

use crate::{
    Case, Error, Laboratory, Outcome, Stop, WatchedCard,
    journal::{Journal, Peer},
};
use air::{Broadcast, Channels};
pub(crate) use case::{Issuer, Stkms, TerminalCase};
pub use own::OwnTerminal;
pub use program::Program;
pub use reader::VirtualReader;
use server::{BSF_PATH, Port};
use stage::{MPD, Stage};

/// A terminal under test.
pub trait Terminal: Send + Sync {
    /// What reports call it.
    fn name(&self) -> String;

    /// Why it cannot be given this task, if it cannot. The case is then skipped.
    fn lacks(&self, _task: &Task) -> Option<String> {
        None
    }

    /// Whether it reads a broadcast from a pcap file. If not, the broadcast is sent to it on loopback, in real time.
    fn reads_captures(&self) -> bool {
        true
    }

    /// Does a task, on a thread of its own. An error is the laboratory's trouble, and ends the whole run.
    fn run(&self, task: &Task) -> Result<Ending, Error>;

    /// Whether [`Terminal::run`] keeps to the time limit by itself. If not, its thread is left behind at that limit.
    fn keeps_time(&self) -> bool {
        false
    }
}

/// What the terminal is to take its output folder for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// Files that anyone can copy.
    #[default]
    Export,
    /// Its own screen and speaker.
    Renderer,
    /// A protected digital link.
    ProtectedLink,
    /// A protected recording.
    Recording,
}

impl Destination {
    const NAMES: [(&str, Self); 4] = [
        ("export", Self::Export),
        ("renderer", Self::Renderer),
        ("protected-link", Self::ProtectedLink),
        ("recording", Self::Recording),
    ];
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].0)
    }
}

/// All that a terminal is given for one case. Its secrets are the laboratory's own.
#[derive(Clone)]
#[non_exhaustive]
pub struct Task {
    /// The MPD's URL, or the path of an SDP file for a broadcast.
    pub source: String,
    /// The broadcast, as a pcap file.
    pub capture: Option<PathBuf>,
    /// For a broadcast that is sent in real time: set once it is over, when the terminal is to end.
    pub broadcast_over: Option<Stop>,
    /// The card.
    pub card: WatchedCard,
    /// An empty folder for the output.
    pub out: PathBuf,
    /// What that folder stands for.
    pub destination: Destination,
    /// A folder of LTKMs for the card, in name order.
    pub ltkms: Option<PathBuf>,
    /// A folder of STKMs that no signalling locates.
    pub stkms: Option<PathBuf>,
    /// The PIN that the user types, which may be wrong.
    pub pin: Option<String>,
    /// The parental PIN that the user types, which may be wrong.
    pub parental_pin: Option<String>,
    /// A Terminal Binding Key: its ID in decimal, a colon, and the key in hex.
    pub tbk: Option<String>,
    /// The host and port of the key issuer, if the terminal is to subscribe.
    pub issuer: Option<String>,
    /// The BSF's URL.
    pub bsf: Option<String>,
    /// The loopback UDP port that the issuer pushes LTKMs to.
    pub ltkm_port: Option<u16>,
    /// How long it may take.
    pub time_limit: Duration,
    /// Set when the whole run is to end.
    pub stop: Stop,
}

impl Task {
    fn is_broadcast(&self) -> bool {
        self.capture.is_some() || self.broadcast_over.is_some()
    }
}

/// How a terminal's run ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ending {
    how: String,
    is_orderly: bool,
    printed: String,
}

impl Ending {
    /// It ended by itself, in success or not, and said this.
    pub fn orderly(printed: impl Into<String>) -> Self {
        Self { how: "It ended".into(), is_orderly: true, printed: printed.into() }
    }

    fn disorderly(how: impl Into<String>) -> Self {
        Self { how: how.into(), is_orderly: false, printed: String::new() }
    }

    fn late(limit: Duration) -> Self {
        Self::disorderly(format!("It was still running after {} s", limit.as_secs_f32()))
    }
}

impl Stage {
    /// The messages that the terminal is handed, and the broadcast, by their paths.
    pub(crate) fn handouts(&self, air: Option<&Broadcast>) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let stkms = self.keys.iter().filter(|_| self.case.service.stkms == Stkms::Given).map(|key| key.stkm.clone());
        let mut files: Vec<_> = numbered("ltkm", self.split_ltkms().1).chain(numbered("stkm", stkms)).collect();
        if let Some(air) = air {
            files.extend([(SDP.into(), air.sdp.clone().into()), (CAPTURE.into(), air.capture()?)]);
        }
        Ok(files)
    }

    pub(crate) fn given_tbk(&self) -> Option<String> {
        let tbk = self.options.tbk.as_ref().filter(|_| self.case.given.tbk)?;
        Some(format!("{}:{}", tbk.id, Hex(tbk.key.expose())))
    }
}

pub(crate) const SDP: &str = "session.sdp";
pub(crate) const CAPTURE: &str = "broadcast.pcap";

pub(crate) fn numbered(
    folder: &str,
    messages: impl IntoIterator<Item = Vec<u8>>,
) -> impl Iterator<Item = (String, Vec<u8>)> {
    (1..).zip(messages).map(move |(number, message): (u32, _)| (format!("{folder}/{number:05}.mikey"), message))
}

pub(crate) fn write_files(folder: &Path, files: impl IntoIterator<Item = (String, Vec<u8>)>) -> Result<(), Error> {
    files.into_iter().try_for_each(|(name, bytes)| {
        let written = bcast_files::place_inside(folder, &name).and_then(|path| bcast_files::write(path, &bytes));
        written.map_err(Error::file(&folder.join(name)))
    })
}

pub(crate) fn run(
    lab: &Laboratory,
    case: &Case,
    script: &TerminalCase,
    terminal: &Arc<dyn Terminal>,
) -> Result<Outcome, Error> {
    let (port, journal, desk) = (Port::open()?, Journal::default(), tempfile::tempdir()?);
    let is_live = script.service.broadcast && !terminal.reads_captures();
    let [session, stkms, ltkms] = live::free_ports()?;
    let channels = if is_live { Channels { session, stkms } } else { Channels::MULTICAST };
    let stage =
        Arc::new(Stage::new(script, &port.origin, channels, lab.seed).map_err(|problem| case.mistake(problem))?);
    let card = stage.prepare(Uicc::new(&stage.profile)).map_err(|problem| case.mistake(problem))?;
    let air = script.service.broadcast.then(|| Broadcast::of(&stage));
    write_files(desk.path(), stage.handouts(air.as_ref())?)?;

    let handed = |name: &str| Some(desk.path().join(name)).filter(|path| path.exists());
    let (origin, issuer) = (&stage.origin, script.service.issuer);
    let task = Task {
        source: handed(SDP).map_or(format!("{origin}/{MPD}"), |path| path.display().to_string()),
        capture: handed(CAPTURE).filter(|_| !is_live),
        broadcast_over: is_live.then(Stop::default),
        card: WatchedCard { card, journal: journal.clone() },
        out: desk.path().join("out"),
        destination: script.given.destination,
        ltkms: handed("ltkm"),
        stkms: handed("stkm"),
        pin: script.given.pin.clone(),
        parental_pin: script.given.parental_pin.clone(),
        tbk: stage.given_tbk(),
        issuer: (issuer != Issuer::Absent).then(|| origin.trim_start_matches("http://").into()),
        bsf: (issuer != Issuer::Absent).then(|| format!("{origin}{BSF_PATH}")),
        ltkm_port: (issuer == Issuer::Pushes).then_some(ltkms.port()),
        time_limit: lab.time_limit,
        stop: lab.stop.clone(),
    };
    if let Some(why) = terminal.lacks(&task) {
        return Ok(Outcome::skipped(case, why));
    }
    fs::create_dir(&task.out)?;
    let server = port.serve(&stage, &journal, task.ltkm_port)?;
    let transmitter = match (air, &task.broadcast_over) {
        (Some(air), Some(over)) => Some(live::Transmitter::start(air, journal.clone(), over.clone())?),
        (air, _) => {
            let items = air.into_iter().flat_map(|air| air.packets).filter_map(|packet| packet.ends);
            items.for_each(|item| journal.note(Peer::Broadcast, "", &item));
            None
        }
    };
    let ending = supervise(terminal.clone(), task.clone())?;
    drop(transmitter);
    let is_verified = |event: &_| matches!(event, bcast_network::Event::Verified { .. });
    if task.ltkm_port.is_some() {
        // The terminal's last datagram may still be on its way.
        wait_until(Duration::from_millis(500), || journal.pages().network.iter().any(is_verified));
    }
    drop(server);
    let mut pages = journal.take();
    let checks = judge::judge(&stage, &ending, &task.out, &mut pages);
    Ok(Outcome::judged(case, checks, pages.exchanges, &ending.printed))
}

/// Runs a terminal so that its panic or its hang fails one case only.
fn supervise(terminal: Arc<dyn Terminal>, task: Task) -> Result<Ending, Error> {
    let limit = if terminal.keeps_time() { Duration::MAX } else { task.time_limit };
    let (sender, ended) = mpsc::channel();
    thread::Builder::new().name("terminal".into()).spawn(move || sender.send(terminal.run(&task)).is_ok())?;
    ended.recv_timeout(limit).unwrap_or_else(|error| match error {
        mpsc::RecvTimeoutError::Timeout => Ok(Ending::late(limit)),
        mpsc::RecvTimeoutError::Disconnected => Ok(Ending::disorderly("It panicked")),
    })
}

/// Returns whether the condition came true in time.
fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = std::time::Instant::now();
    while !condition() {
        if start.elapsed() >= limit {
            return false;
        }
        thread::sleep(Duration::from_millis(5));
    }
    true
}
