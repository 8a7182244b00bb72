//! `bcast receive`.

use crate::{
    failure::{Exit, Failure},
    http_options::HttpOptions,
    interrupt::on_interrupt,
    key_options::KeyOptions,
    report::{self, Progress},
};
use bcast_receiver::{Folder, Gateway, GatewayOptions, Receiver, Subscription};
use std::{
    ffi::OsString,
    fs::File,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::mpsc,
    thread,
    time::Duration,
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("destination").required(true).multiple(true))]
pub struct Args {
    /// An MPD's path or URL, an SDP file, or a recording's folder. With several, each gets a folder: 1/, 2/, ...
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<OsString>,
    /// Write the clear MPD and segments into this folder
    #[arg(long, short, value_name = "DIR", group = "destination")]
    out: Option<PathBuf>,
    /// Serve the clear service, with a player at /, until Ctrl-C. A port alone means loopback
    #[arg(long, value_name = "ADDR", group = "destination", value_parser = address)]
    serve: Option<SocketAddr>,
    /// Store the service in this folder, still encrypted and with its STKMs
    #[arg(long, value_name = "DIR", group = "destination")]
    record: Option<PathBuf>,
    /// Stop after this long, as Ctrl-C would
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    duration: Option<Duration>,
    #[command(flatten)]
    keys: KeyOptions,
    /// How long a segment waits for a key that may still come, or for a card that is away
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "20", help_heading = "Keys")]
    key_wait: Duration,
    /// Subscribe with this issuer when the service names it and the card lacks a key. It learns who you are; repeatable
    #[arg(long, value_name = "HOST", help_heading = "Subscription")]
    allow_issuer: Vec<String>,
    /// The bootstrapping server, if it is not the one that follows from the IMSI
    #[arg(long, value_name = "URL", help_heading = "Subscription")]
    bsf: Option<String>,
    /// Take LTKMs that an issuer pushes to this UDP address; issuers use port 4359
    #[arg(long, value_name = "ADDR", value_parser = address, help_heading = "Subscription")]
    ltkm_listen: Option<SocketAddr>,
    /// Take the broadcast from this pcap or pcapng file, on its clock, and leave the network alone
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pcap: Option<PathBuf>,
    /// Join multicast groups on the interface with this name or address
    #[arg(long, value_name = "NAME", help_heading = "Network")]
    interface: Option<String>,
    #[command(flatten)]
    http: HttpOptions,
    /// Let pages of this origin read from the gateway, or any with '*'; repeatable
    #[arg(long, value_name = "ORIGIN", requires = "serve", help_heading = "Gateway")]
    allow_origin: Vec<String>,
    /// Answer requests that call the gateway by this name; repeatable
    #[arg(long, value_name = "NAME", requires = "serve", help_heading = "Gateway")]
    allow_host: Vec<String>,
    /// The most of a live service that the gateway keeps [default: 120, or all of a capture]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "serve", help_heading = "Gateway")]
    time_shift: Option<Duration>,
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().trim_end_matches('s').parse().ok().filter(|seconds| *seconds <= 1e9);
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("give a number of seconds, such as 20 or 0.5")
}

pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    let port = text.strip_prefix("localhost").unwrap_or(text).trim_start_matches(':').parse();
    let loopback = port.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    loopback.or_else(|_| text.parse()).map_err(|_| "give a port, or an address and a port, such as 127.0.0.1:8080")
}

pub fn run(args: Args) -> Result<(), Failure> {
    let http = args.http.client()?;
    let capture = args
        .pcap
        .as_ref()
        .map(|path| File::open(path).map(|file| (path, file)).map_err(|error| Failure::file(path, &error)))
        .transpose()?;
    let keyring = args.keys.keyring()?;
    let mut subscription = Subscription::new(&args.allow_issuer, http.clone());
    subscription.bsf = args.bsf;
    keyring.subscribe_automatically(subscription);

    let mut receiver =
        args.sources.iter().fold(Receiver::new(keyring).http(http).key_wait(args.key_wait), Receiver::service);
    receiver = args.out.iter().map(Folder::new).fold(receiver, Receiver::sink);
    receiver = args.record.iter().fold(receiver, Receiver::record);
    receiver = args.interface.iter().fold(receiver, Receiver::interface);
    receiver = args.ltkm_listen.into_iter().fold(receiver, Receiver::listen_for_ltkms);
    receiver =
        capture.into_iter().fold(receiver, |receiver, (path, file)| receiver.capture(path.display().to_string(), file));

    let mut options = GatewayOptions::default();
    (options.origins, options.hosts) = (args.allow_origin, args.allow_host);
    options.time_shift = args.time_shift.or(options.time_shift.filter(|_| args.pcap.is_none()));
    let gateway = args.serve.map(|address| Gateway::bind(address, options, receiver.monitor())).transpose()?;
    let folders = args.out.iter().chain(&args.record).map(|folder| folder.display().to_string());
    let destinations: Vec<String> = folders.chain(gateway.iter().map(|_| "the gateway".into())).collect();
    attend(receiver, gateway, args.duration, &destinations.join(" and "))
}

/// Runs a reception with its progress and summary. A gateway outlives it, until Ctrl-C or `duration`.
pub fn attend(
    mut receiver: Receiver,
    gateway: Option<Gateway>,
    duration: Option<Duration>,
    destination: &str,
) -> Result<(), Failure> {
    let ((interrupt, interrupted), monitor) = (mpsc::channel(), receiver.monitor());
    on_interrupt(move || interrupt.send(()).unwrap_or(()))?;
    let stopping = monitor.clone();
    let stop = move || {
        let _ = interrupted.recv_timeout(duration.unwrap_or(Duration::MAX));
        stopping.stop();
    };
    let stopper = thread::Builder::new()
        .spawn(stop)
        .map_err(|error| Failure::new(Exit::NotDelivered, format_args!("cannot start a thread: {error}")))?;

    if let Some(gateway) = &gateway {
        say!("Serving at http://{}/", gateway.address());
        if !gateway.address().ip().is_loopback() {
            note!("warning: anyone who can reach {} can watch", gateway.address());
        }
        receiver = receiver.sink(gateway.sink());
    }
    let progress = Progress::new();
    let receiver = receiver.on_warning(progress.warner());
    let summary = progress.follow(monitor.clone(), || receiver.run())?;
    let outcome = report::reception(&summary, destination);
    if gateway.is_some() && summary.status.delivered > 0 && !monitor.is_stopped() {
        note!("Reception is over; the gateway serves what it has until Ctrl-C.");
        let _ = stopper.join();
    }
    outcome
}
