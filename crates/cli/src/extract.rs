//! `bcast extract`.

use crate::{
    failure::{Exit, Failure},
    report::counted,
};
use bcast_dash::{Layout, Url};
use bcast_flute::{
    Cause, Config, Event, Loss, Object, Packet, Receiver, Session,
    capture::{self, Reader},
};
use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs::File,
    io::{self, Read},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

/// A file's carousel may take far longer to come round than a live service's.
const KEEP_INCOMPLETE: Duration = Duration::from_secs(24 * 3600);
/// Losses that are kept to be named at the end. The rest are counted.
const MAX_NAMED_LOSSES: usize = 10_000;

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file; `-` for standard input
    capture: PathBuf,
    /// The folder for the objects
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Only datagrams to this port
    #[arg(long)]
    port: Option<u16>,
    /// Only this session
    #[arg(long)]
    tsi: Option<u64>,
    /// Keep every version of a location, as NAME, NAME~2 and so on, not only the last
    #[arg(long)]
    all_versions: bool,
    /// The most memory for incomplete objects, and so the largest object
    #[arg(long, value_name = "MIB", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..))]
    memory: u32,
}

type Route = (IpAddr, SocketAddr);

struct Extraction<'a> {
    args: &'a Args,
    receiver: Receiver<Route>,
    /// Other traffic can pass for ALC by chance, but hardly with EXT_FDT or EXT_FTI.
    flute_sessions: HashSet<Session<Route>>,
    /// The file of each location, and how many files each path has been wanted for.
    files: HashMap<(Session<Route>, String), String>,
    uses: HashMap<String, u64>,
    /// By session, TOI and location: a later round of the carousel may still bring them.
    losses: BTreeMap<(Session<Route>, u128, Option<String>), Cause>,
    unnamed_losses: u64,
    unwritten: Vec<Failure>,
    written: u64,
    bytes: u64,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let unreadable = |error| match error {
        capture::Error::Io(error) => Failure::file(&args.capture, &error),
        error => Failure::new(Exit::Malformed, error).at(args.capture.display()),
    };
    let input: Box<dyn Read> = match args.capture.to_str() {
        Some("-") => Box::new(io::stdin().lock()),
        _ => Box::new(File::open(&args.capture).map_err(|error| Failure::file(&args.capture, &error))?),
    };
    let mut reader = Reader::new(input).map_err(unreadable)?;
    let mut extraction = Extraction::new(&args);
    let damage = loop {
        match reader.next_datagram() {
            Ok(Some(datagram)) => extraction.datagram(&datagram)?,
            Ok(None) => break None,
            Err(error) => break Some(unreadable(error)),
        }
    };
    extraction.receiver.finish();
    extraction.events()?;
    let outcome = extraction.summary(reader.stats());
    damage.map_or(outcome, Err)
}

impl<'a> Extraction<'a> {
    fn new(args: &'a Args) -> Self {
        let mut config = Config::default();
        config.memory = (args.memory as usize).saturating_mul(1 << 20);
        config.keep_incomplete = KEEP_INCOMPLETE;
        let (flute_sessions, files, uses, losses, unwritten) = Default::default();
        let receiver = Receiver::new(config);
        Self { args, receiver, flute_sessions, files, uses, losses, unnamed_losses: 0, unwritten, written: 0, bytes: 0 }
    }

    fn datagram(&mut self, datagram: &capture::Datagram) -> Result<(), Failure> {
        let Ok(packet) = Packet::parse(datagram.payload) else { return Ok(()) };
        if self.args.port.is_some_and(|port| port != datagram.destination.port())
            || self.args.tsi.is_some_and(|tsi| tsi != packet.tsi)
        {
            return Ok(());
        }
        let channel = (datagram.source.ip(), datagram.destination);
        if packet.fdt.is_some() || packet.fti.is_some() {
            self.flute_sessions.insert(Session { channel, tsi: packet.tsi });
        }
        let _ = self.receiver.handle_packet(datagram.time, channel, datagram.payload);
        self.events()
    }

    fn events(&mut self) -> Result<(), Failure> {
        while let Some(event) = self.receiver.poll_event() {
            match event {
                Event::Object(object) => self.write(object)?,
                Event::Lost(Loss { session, toi, location, cause, .. }) if self.flute_sessions.contains(&session) => {
                    if self.losses.len() < MAX_NAMED_LOSSES {
                        self.losses.insert((session, toi, location), cause);
                    } else {
                        self.unnamed_losses += 1;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn write(&mut self, object: Object<Route>) -> Result<(), Failure> {
        let Object { session, toi, location, data, .. } = object;
        self.losses.remove(&(session, toi, None));
        self.losses.remove(&(session, toi, location.clone()));
        let wanted = location.as_deref().and_then(path_of).unwrap_or_else(|| format!("tsi-{}/toi-{toi}", session.tsi));
        // Objects without a name have nothing to say that one replaces another.
        let identity = location.filter(|_| !self.args.all_versions).map(|location| (session, location));
        let path = match identity.as_ref().and_then(|identity| self.files.get(identity)) {
            Some(path) => path.clone(),
            None => self.free_path(wanted),
        };
        self.files.extend(identity.map(|identity| (identity, path.clone())));

        let out = &self.args.out;
        std::fs::create_dir_all(out).map_err(|error| Failure::file(out, &error))?;
        let result =
            bcast_files::place_inside(out, &path).and_then(|file| match is_same_file(&file, &self.args.capture) {
                true => Err(io::Error::other("it would replace the capture; choose another --out")),
                false => bcast_files::write(file, &data),
            });
        match result {
            Ok(()) => {
                say!("{:>10}  {path}", data.len());
                (self.written, self.bytes) = (self.written + 1, self.bytes + data.len() as u64);
            }
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                return Err(Failure::file(&out.join(path), &error));
            }
            Err(error) if self.unwritten.len() < MAX_NAMED_LOSSES => {
                self.unwritten.push(Failure::file(&out.join(path), &error))
            }
            Err(_) => self.unnamed_losses += 1,
        }
        Ok(())
    }

    fn free_path(&mut self, wanted: String) -> String {
        let mut path = wanted.clone();
        while self.uses.contains_key(&path) {
            let uses = self.uses.entry(wanted.clone()).and_modify(|uses| *uses += 1).or_default();
            path = format!("{wanted}~{uses}");
        }
        self.uses.insert(path.clone(), 1);
        path
    }

    fn summary(self, capture: capture::Stats) -> Result<(), Failure> {
        let losses = self.losses.into_iter().map(|((session, toi, location), cause)| {
            let exit = match cause {
                _ if cause.is_corruption() => Exit::Integrity,
                _ if cause.is_refusal() => Exit::Malformed,
                _ => Exit::NotDelivered,
            };
            Failure::new(exit, cause).at(location.unwrap_or_else(|| format!("TOI {toi} of TSI {}", session.tsi)))
        });
        let failures: Vec<_> = losses.chain(self.unwritten).collect();
        failures.iter().for_each(|failure| note!("not extracted: {}", failure.message));
        if capture.truncated > 0 {
            note!("{} frames were cut short by the capture's snap length; capture with -s 0", capture.truncated);
        }
        let (stats, missing) = (self.receiver.stats(), failures.len() as u64 + self.unnamed_losses);
        note!(
            "{} ({}) from {}; FEC repaired {} of them",
            counted(self.written, "object"),
            counted(self.bytes, "byte"),
            counted(stats.packets, "packet"),
            stats.repaired_objects
        );
        let failure = match failures.first() {
            Some(first) => Failure::new(
                first.exit,
                format_args!("{missing} of {} could not be extracted", counted(missing + self.written, "object")),
            ),
            None if self.written > 0 => return Ok(()),
            None => Failure::new(
                Exit::NotDelivered,
                format_args!(
                    "its {} UDP datagrams hold no FLUTE object; `bcast inspect` shows what they are",
                    capture.datagrams
                ),
            ),
        };
        Err(failure.at(self.args.capture.display()))
    }
}

/// The path of a Content-Location, made safe. A location such as `urn:x:y` is one name.
fn path_of(location: &str) -> Option<String> {
    let root = Url::parse("flute:/").ok()?;
    let url = root.join(location).ok()?;
    let path = if url.cannot_be_a_base() { location } else { url.path() };
    let mut local = root.clone();
    local.set_path(path);
    (local != root).then(|| Layout::under(&root).path(&local))
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}
