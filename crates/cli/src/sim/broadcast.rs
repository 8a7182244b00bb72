//! `bcast sim broadcast`.

use crate::{
    failure::{Exit, Failure},
    interrupt::on_interrupt,
};
use bcast_broadcast::{Broadcast, Error, Fec, Looped, Network, Options, Route, Stored, Subscriber};
use bcast_files::WholeFile;
use bcast_media::dcf::Method;
use bcast_packager::{Clear, DcfKeyId, Encryption, SeaKeys, StkmDelivery};
use clap::ValueEnum;
use std::{
    fs,
    io::{self, BufWriter},
    net::{IpAddr, SocketAddr},
    num::NonZero,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, SystemTime},
};

const LOOP: &str = "A looped clip";
const AIR: &str = "The air";
/// Each service has a port for its media and the next for its keys.
const PORTS_PER_SERVICE: u16 = 2;
const STKM_TOI: u32 = 1;

static STOP: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["services", "looped"]))]
pub struct Args {
    /// Folders that `sim protect` wrote, or their MPDs; each is sent once
    #[arg(value_name = "SERVICE")]
    services: Vec<PathBuf>,
    /// The folder for session.sdp, and for a looped clip's card.toml and ltkm/
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The first service's address; its STKMs go to the next port, and each further service two ports up
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:4000")]
    to: SocketAddr,
    /// The address to send from, which also chooses the interface for IPv4 multicast
    #[arg(long, value_name = "ADDRESS")]
    from: Option<IpAddr>,
    /// The time to live of multicast
    #[arg(long, default_value_t = 1)]
    ttl: u8,
    /// Write a capture file at once, and send nothing
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    duration: Option<Duration>,
    /// Wait this long between writing session.sdp and the first packet
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "0")]
    delay: Duration,
    /// Push LTKMs to this address [default for --rotate-sek: the STKMs' UDP stream]
    #[arg(long, value_name = "ADDRESS:PORT")]
    ltkms_to: Option<SocketAddr>,

    /// Play a clear clip without end as a live service [default: a built-in clip of eight seconds]
    #[arg(long = "loop", value_name = "MPD", num_args = 0..=1, help_heading = LOOP)]
    looped: Option<Option<PathBuf>>,
    /// How to encrypt it
    #[arg(long, value_enum, ignore_case = true, default_value = "cbc1", conflicts_with = "services", help_heading = LOOP)]
    scheme: Scheme,
    /// How its STKMs travel [default: udp; SEA has them as licences]
    #[arg(long, value_enum, ignore_case = true, conflicts_with = "services", help_heading = LOOP)]
    stkms: Option<Stkms>,
    /// Change the TEK after this many segments [default: 2; 1 for dcf and sea-gcm]
    #[arg(long, value_name = "SEGMENTS", conflicts_with = "services", help_heading = LOOP)]
    rotate: Option<NonZero<u32>>,
    /// Change the SEK after this many TEKs
    #[arg(long, value_name = "TEKS", conflicts_with = "services", help_heading = LOOP)]
    rotate_sek: Option<NonZero<u16>>,
    /// Start a new Period each time that the clip has played this often
    #[arg(long, value_name = "LOOPS", conflicts_with = "services", help_heading = LOOP)]
    period: Option<NonZero<u32>>,
    /// Send it as this many services, for one card
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=64), conflicts_with = "services", help_heading = LOOP)]
    copies: u16,

    /// The FEC scheme
    #[arg(long, value_enum, ignore_case = true, default_value = "none", help_heading = AIR)]
    fec: Code,
    /// Repair symbols, as a share of the source symbols
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value = "25", help_heading = AIR)]
    repair: f64,
    /// Bytes of media in a packet
    #[arg(long, value_name = "BYTES", default_value_t = Options::default().symbol_length, help_heading = AIR)]
    symbol: u16,
    /// Give each segment's Content-MD5
    #[arg(long, help_heading = AIR)]
    md5: bool,
    /// Lose this share of the packets
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value = "0", help_heading = AIR)]
    loss: f64,
    /// Lose them in runs of this mean length
    #[arg(long, value_name = "PACKETS", default_value_t = 1.0, help_heading = AIR)]
    burst: f64,
    /// Delay this share of the packets by up to 50 ms
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value = "0", help_heading = AIR)]
    reorder: f64,
    /// Decides the losses, and a looped clip's keys: anyone who knows it knows them
    #[arg(long, value_name = "NUMBER", help_heading = AIR)]
    seed: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scheme {
    Cenc,
    Cbc1,
    Cbcs,
    SeaCbc,
    SeaGcm,
    Dcf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Stkms {
    /// In datagrams, which the SDP names, and the MPD too where it can
    Udp,
    /// As a FLUTE object with an FDT
    Flute,
    /// As a FLUTE object without an FDT
    Alc,
    /// Inside the media
    Embedded,
}

#[derive(Clone, Copy, ValueEnum)]
enum Code {
    None,
    Raptor,
    Raptorq,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    text.trim()
        .trim_end_matches('%')
        .trim()
        .parse()
        .ok()
        .filter(|share| (0.0..=400.0).contains(share))
        .ok_or("give a percentage, such as 10")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().trim_end_matches('s').parse().ok().filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, such as 30 or 0.5")
}

fn usage(why: impl std::fmt::Display) -> Failure {
    Failure::new(Exit::Usage, why)
}

fn failure(error: Error) -> Failure {
    match error {
        Error::File { path, cause } | Error::Packager(bcast_packager::Error::File { path, cause }) => {
            Failure::file(&path, &cause)
        }
        Error::Options(_) | Error::Packager(bcast_packager::Error::Options(_)) => usage(error),
        Error::Send { .. } | Error::Capture(_) => Failure::new(Exit::NotDelivered, error),
        _ => Failure::new(Exit::Malformed, error),
    }
}

/// An MPD's error has a line, but not the file.
fn failure_in(path: &Path) -> impl Fn(Error) -> Failure {
    move |error| match error {
        Error::Mpd(_) | Error::Packager(bcast_packager::Error::Mpd(_)) => failure(error).at(path.display()),
        _ => failure(error),
    }
}

impl Args {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.fec = match self.fec {
            Code::None => Fec::None,
            Code::Raptor => Fec::Raptor,
            Code::Raptorq => Fec::RaptorQ,
        };
        (options.duration, options.source, options.md5) = (self.duration, self.from, self.md5);
        (options.repair_percent, options.symbol_length) = (self.repair.ceil() as u16, self.symbol);
        (options.loss, options.burst, options.reorder) = (self.loss / 100.0, self.burst, self.reorder / 100.0);
        options.seed = self.seed.unwrap_or(options.seed);
        options
    }

    fn route(&self, place: usize) -> Result<Route, Failure> {
        let step = u16::try_from(place).ok().and_then(|place| place.checked_mul(PORTS_PER_SERVICE));
        let port = step
            .and_then(|step| self.to.port().checked_add(step))
            .filter(|port| *port < u16::MAX && self.to.port() > 0);
        let mut media = self.to;
        media.set_port(
            port.ok_or_else(|| usage("--to needs a port above 0, with two free for each service from there"))?,
        );
        let mut route = Route::new(media, place as u16 + 1);
        route.ltkms = self.ltkms_to;
        Ok(route)
    }

    fn looped(&self, clip: Clear, route: &mut Route) -> Result<Looped, Failure> {
        let mut protection = bcast_packager::Options::default();
        let (is_sea, is_dcf) =
            (matches!(self.scheme, Scheme::SeaCbc | Scheme::SeaGcm), matches!(self.scheme, Scheme::Dcf));
        protection.encryption = match self.scheme {
            Scheme::Cenc => Encryption::Cenc,
            Scheme::Cbc1 => Encryption::Cbc1,
            Scheme::Cbcs => Encryption::Cbcs,
            Scheme::SeaCbc => Encryption::SeaCbc(SeaKeys::Licence),
            Scheme::SeaGcm => Encryption::SeaGcm(SeaKeys::Licence),
            Scheme::Dcf => Encryption::Dcf(Method::Cbc, DcfKeyId::Raw),
        };
        let flute = |content_location| StkmDelivery::Flute {
            destination: route.stkms,
            tsi: route.tsi,
            toi: STKM_TOI,
            content_location,
        };
        protection.stkms = match self.stkms {
            Some(_) if is_sea => return Err(usage("under SEA each STKM is sent as a licence; drop --stkms")),
            None | Some(Stkms::Udp) if is_sea || is_dcf => StkmDelivery::Files,
            None | Some(Stkms::Udp) => StkmDelivery::Udp(route.stkms),
            Some(Stkms::Flute) => flute(Some(format!("{}stkm", route.base_url))),
            Some(Stkms::Alc) => flute(None),
            Some(Stkms::Embedded) => StkmDelivery::Embedded,
        };
        // The TEK ID runs out in the end, so the SEK changes even without --rotate-sek.
        if !is_sea && matches!(self.stkms, None | Some(Stkms::Udp)) {
            route.ltkms.get_or_insert(route.stkms);
        }
        if self.rotate_sek.is_some() && route.ltkms.is_none() {
            return Err(usage("--rotate-sek needs a way for the new LTKMs; add --ltkms-to, such as 127.0.0.1:4359"));
        }
        (protection.rotation, protection.seed) = (self.rotate, self.seed);
        protection.teks_per_sek = self.rotate_sek.unwrap_or(protection.teks_per_sek);
        let mut looped = Looped::new(clip, protection);
        looped.loops_per_period = self.period;
        Ok(looped)
    }

    /// Adds the services, and returns the subscribers of the looped ones.
    fn fill(&self, broadcast: &mut Broadcast) -> Result<Vec<Subscriber>, Failure> {
        for (place, path) in self.services.iter().enumerate() {
            let route = self.route(place)?;
            Stored::open(path).and_then(|service| broadcast.add_stored(service, route)).map_err(failure_in(path))?;
        }
        let clip = match &self.looped {
            None => return Ok(Vec::new()),
            Some(None) => bcast_packager::clip(),
            Some(Some(path)) => Clear::open(path).map_err(|error| failure_in(path)(error.into()))?,
        };
        let add = |place: u16| {
            let mut route = self.route(place.into())?;
            let service = self.looped(clip.clone(), &mut route)?.among_several(place);
            broadcast.add_looped(service, route).map_err(failure)
        };
        (0..self.copies).map(add).collect()
    }

    /// An MPD may say where its STKMs go, but not take the broadcast anywhere that the user did not.
    fn check_destinations(&self, broadcast: &Broadcast) -> Result<(), Failure> {
        let is_meant = |to: &SocketAddr| {
            to.ip() == self.to.ip()
                || Some(*to) == self.ltkms_to
                || to.ip().is_loopback()
                || to.ip().is_multicast() && self.to.ip().is_multicast()
        };
        match broadcast.destinations().into_iter().find(|to| !is_meant(to)) {
            Some(to) => Err(usage(format_args!(
                "the MPD has its STKMs sent to {to}; give that address in --to as well, or use --pcap"
            ))),
            None => Ok(()),
        }
    }
}

/// Writes what a terminal needs, the SDP last.
fn write_folder(out: &Path, broadcast: &Broadcast, subscribers: &[Subscriber]) -> Result<(), Failure> {
    let write = |name: &str, write: &dyn Fn(&Path) -> io::Result<()>| {
        bcast_files::place_inside(out, name)
            .and_then(|path| write(&path))
            .map_err(|error| Failure::file(&out.join(name), &error))
    };
    fs::create_dir_all(out).map_err(|error| Failure::file(out, &error))?;
    if let Some((first, others)) = subscribers.split_first() {
        let mut card = first.card.clone();
        card.smks.extend(others.iter().flat_map(|other| other.card.smks.clone()));
        write("card.toml", &|path| bcast_files::write_private(path, card.to_toml().as_bytes()))?;
        let mut names = (1..).map(|number| format!("ltkm/{number:05}.mikey"));
        for (ltkm, name) in subscribers.iter().flat_map(|subscriber| &subscriber.ltkms).zip(&mut names) {
            write(&name, &|path| bcast_files::write(path, ltkm))?;
        }
        // Those of an earlier run are for another card.
        names
            .take_while(|name| out.join(name).exists())
            .try_for_each(|name| write(&name, &|path| fs::remove_file(path)))?;
    }
    write("session.sdp", &|path| bcast_files::write(path, broadcast.description().to_string().as_bytes()))
}

fn write_capture(path: &Path, broadcast: &mut Broadcast) -> Result<(), Failure> {
    let unwritten = |error: io::Error| Failure::file(path, &error);
    let file = BufWriter::new(WholeFile::create(path).map_err(unwritten)?);
    let file = broadcast.write_capture(file).map_err(|error| match error {
        Error::Capture(error) => unwritten(error),
        other => failure(other),
    })?;
    file.into_inner().map_err(io::IntoInnerError::into_error).and_then(WholeFile::commit).map_err(unwritten)
}

pub fn run(args: Args) -> Result<(), Failure> {
    if args.pcap.is_some() && args.looped.is_some() && args.duration.is_none() {
        return Err(usage("a looped clip has no end, so --pcap needs --duration"));
    }
    if args.from.is_some_and(|from| from.is_ipv4() != args.to.is_ipv4()) {
        return Err(usage("--from and --to must both be IPv4 or both IPv6"));
    }
    let mut broadcast = Broadcast::new(SystemTime::now() + args.delay, args.options()).map_err(failure)?;
    let subscribers = args.fill(&mut broadcast)?;
    if args.pcap.is_none() {
        args.check_destinations(&broadcast)?;
    }
    write_folder(&args.out, &broadcast, &subscribers)?;

    let keys = args
        .services
        .first()
        .map_or(&*args.out, |path| if path.is_dir() { path } else { path.parent().unwrap_or(path) });
    let shown = |folder: &Path, name| folder.join(name).display().to_string();
    let card = format!(" --card sim:{} --ltkm {}", shown(keys, "card.toml"), shown(keys, "ltkm"));
    let card = if keys.join("card.toml").exists() { &*card } else { "" };
    let command = format!("bcast receive {}{card}", shown(&args.out, "session.sdp"));
    if let Some(path) = &args.pcap {
        write_capture(path, &mut broadcast)?;
        say!("To receive it: {command} --pcap {} --out clear", path.display());
    } else {
        on_interrupt(|| STOP.store(true, Ordering::Relaxed))?;
        say!("Sending to {}; Ctrl-C stops. To receive it: {command} --serve 127.0.0.1:8080", args.to);
        let mut network = Network::default();
        network.ttl = args.ttl;
        broadcast.send(&network, &STOP).map_err(failure)?;
    }
    let stats = broadcast.stats();
    note!(
        "{} datagrams ({} bytes) in {:.1} s; {} more were lost on purpose",
        stats.datagrams,
        stats.bytes,
        stats.time.as_secs_f64(),
        stats.lost
    );
    Ok(())
}
