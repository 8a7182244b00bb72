//! Setting up a reception.

use crate::{
    Body, Error, ErrorKind, Folder, Http, Keyring, Monitor, Segments, Sink, Source, Summary,
    air::Air,
    engine::{Capture, Engine},
    outlet::Outlet,
    pipeline::Pipeline,
    source::{FilesAndHttp, shown},
    udp::Interface,
    warnings::Warnings,
};
use bcast_flute::{capture, sdp::Description};
use bcast_terminal::Output;
use std::{
    ffi::{OsStr, OsString},
    io::Read,
    net::SocketAddr,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use url::Url;

pub(crate) const KEY_WAIT: Duration = Duration::from_secs(20);

enum Input {
    Named(OsString),
    Mpd(Url),
    Broadcast(String, Description),
}

/// Receives services through one [`Keyring`]. Name the services, then [`run`](Receiver::run) it into sinks or take
/// its [`segments`](Receiver::segments).
///
/// With several services, each gets a folder of the output: `1/`, `2/` and so on.
#[must_use]
pub struct Receiver {
    keyring: Keyring,
    monitor: Monitor,
    inputs: Vec<Input>,
    sinks: Vec<Box<dyn Sink>>,
    source: Arc<dyn Source>,
    record: Option<PathBuf>,
    capture: Option<(String, Box<dyn Read + Send>)>,
    interface: Option<String>,
    ltkm_address: Option<SocketAddr>,
    key_wait: Duration,
    warnings: Warnings,
}

impl std::fmt::Debug for Receiver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Receiver").field("keyring", &self.keyring).finish_non_exhaustive()
    }
}

impl Receiver {
    /// A receiver that reads local files and HTTP(S).
    pub fn new(keyring: Keyring) -> Self {
        let (monitor, inputs, sinks, record, capture, interface, ltkm_address) = Default::default();
        let (source, warnings) = (Arc::new(FilesAndHttp(Http::default())), Warnings::new(|_| {}));
        Self {
            keyring,
            monitor,
            inputs,
            sinks,
            source,
            record,
            capture,
            interface,
            ltkm_address,
            key_wait: KEY_WAIT,
            warnings,
        }
    }

    /// Adds a service: the path or URL of an MPD or an SDP file, or a folder that holds an MPD, such as a recording.
    pub fn service(mut self, location: impl AsRef<OsStr>) -> Self {
        self.inputs.push(Input::Named(location.as_ref().into()));
        self
    }

    /// Adds the services of a broadcast.
    pub fn broadcast(mut self, description: Description) -> Self {
        self.inputs
            .push(Input::Broadcast(description.name.clone().unwrap_or_else(|| "the broadcast".into()), description));
        self
    }

    /// Adds a place for the clear media. The usage rules must allow every sink's output.
    pub fn sink(mut self, sink: impl Sink + 'static) -> Self {
        self.sinks.push(Box::new(sink));
        self
    }

    /// Stores the service in `folder`, still encrypted and with its STKMs, to be received from there later.
    pub fn record(mut self, folder: impl Into<PathBuf>) -> Self {
        self.record = Some(folder.into());
        self
    }

    /// Fetches with this HTTP client.
    pub fn http(self, http: Http) -> Self {
        self.source(FilesAndHttp(http))
    }

    /// Fetches everything from `source`.
    pub fn source(mut self, source: impl Source + 'static) -> Self {
        self.source = Arc::new(source);
        self
    }

    /// Takes datagrams from a pcap or pcapng capture, on its clock. Nothing then touches the network.
    pub fn capture(mut self, name: impl Into<String>, capture: impl Read + Send + 'static) -> Self {
        self.capture = Some((name.into(), Box::new(capture)));
        self
    }

    /// Joins multicast groups on the interface with this name or address.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.interface = Some(interface.into());
        self
    }

    /// Takes LTKMs that an issuer pushes to this UDP address, and answers with the card's verifications.
    pub fn listen_for_ltkms(mut self, address: SocketAddr) -> Self {
        self.ltkm_address = Some(address);
        self
    }

    /// How long a segment waits for a key that may still come, or for a card that is away. The default is 20 s.
    pub fn key_wait(mut self, wait: Duration) -> Self {
        self.key_wait = wait;
        self
    }

    /// Calls `warn` once for each thing that is amiss but withholds nothing. The text may quote an MPD or a server.
    pub fn on_warning(mut self, warn: impl Fn(&str) + Send + 'static) -> Self {
        self.warnings = Warnings::new(warn);
        self
    }

    /// A handle that watches and stops the reception from another thread.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Receives on threads of its own, and yields the clear segments, blocking or async.
    ///
    /// `output` says where the caller sends them; content whose usage rules forbid that is withheld.
    pub fn segments(self, output: Output) -> Segments {
        Segments::start(self, output)
    }

    /// Receives until the services end or [`Monitor::stop`] is called. It blocks.
    ///
    /// An error means that reception could not start. What went wrong later is in the summary.
    pub fn run(self) -> Result<Summary, Error> {
        let monitor = self.monitor();
        self.start().map(Engine::run).inspect_err(|_| monitor.stop())
    }

    fn start(self) -> Result<Engine, Error> {
        if self.inputs.is_empty() || (self.sinks.is_empty() && self.record.is_none()) {
            return Err(Error::new(ErrorKind::Usage, "a receiver needs a service, and a sink or a recording"));
        }
        let source = if self.capture.is_some() { Arc::new(Offline(self.source)) } else { self.source };
        let inputs = self.inputs.into_iter().map(|input| input.resolve(&*source)).collect::<Result<Vec<_>, _>>()?;
        let folders = self.sinks.iter().filter_map(|sink| sink.folder()).chain(self.record.as_deref());
        keep_apart(folders, &inputs)?;

        let recorder = self.record.as_ref().map(|folder| Outlet::new(Box::new(Folder::new(folder)), true));
        let outlets = self.sinks.into_iter().map(|sink| Outlet::new(sink, false)).chain(recorder).collect();
        let open = |(name, file): (String, _)| match capture::Reader::new(file) {
            Ok(reader) => Ok(Capture { name, reader }),
            Err(error) => Err(Error::from(error).at(name)),
        };
        let capture = self.capture.map(open).transpose()?;
        let interface = self.interface.as_deref().map(Interface::find).transpose()?.unwrap_or_default();
        self.keyring.allow_network(capture.is_none());
        let pipeline = Pipeline::new(self.keyring, self.monitor, self.warnings, outlets, self.key_wait);
        let mut engine = Engine::new(pipeline, capture, self.record.clone(), |events| Air::new(events, interface));

        self.ltkm_address.map(|address| engine.air.listen_for_ltkms(address)).transpose()?;
        let has_several = inputs.len() > 1;
        for (input, number) in inputs.into_iter().zip(1..) {
            let prefix = if has_several { format!("{number}/") } else { String::new() };
            match input {
                Input::Broadcast(name, description) => {
                    engine.air.tune(name, &description, prefix, source.clone(), self.record.clone())?
                }
                Input::Mpd(url) => engine.pull(url, prefix, source.clone())?,
                Input::Named(_) => {}
            }
        }
        Ok(engine)
    }
}

impl Input {
    fn resolve(self, source: &dyn Source) -> Result<Self, Error> {
        let Self::Named(location) = self else { return Ok(self) };
        let url = url_of(&location)?;
        let mut text = Vec::new();
        let limit = bcast_flute::limits::MAX_SDP_LENGTH as u64 + 1;
        let is_named_sdp = url.path().to_ascii_lowercase().ends_with(".sdp");
        if is_named_sdp {
            source.read(&url, None, limit, &mut text)?;
        } else if url.scheme() == "file" {
            source.read(&url, Some(0..limit), limit, &mut text)?;
        }
        match Description::parse(&text) {
            Ok(description) => Ok(Self::Broadcast(shown(&url), description)),
            Err(
                bcast_flute::sdp::Error::NotSdp
                | bcast_flute::sdp::Error::Encoding(_)
                | bcast_flute::sdp::Error::Limit { .. },
            ) if !is_named_sdp => Ok(Self::Mpd(url)),
            Err(error) => Err(Error::malformed(error).at(shown(&url))),
        }
    }
}

fn url_of(location: &OsStr) -> Result<Url, Error> {
    let path = Path::new(location);
    if let Some(text) = location.to_str().filter(|text| text.contains("://") && !path.exists()) {
        return Url::parse(text)
            .map_err(|error| Error::new(ErrorKind::Usage, format_args!("not a URL: {error}")).at(text));
    }
    let failed = |error| Error::io(path.display(), &error);
    let file = if path.is_dir() { only_mpd_in(path)? } else { path.to_owned() };
    // The folder is made absolute without following a link in the MPD's own name, which its segments lie beside.
    let folder = file
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
        .canonicalize()
        .map_err(failed)?;
    Url::from_file_path(folder.join(file.file_name().unwrap_or_default()))
        .map_err(|()| failed(std::io::ErrorKind::InvalidInput.into()))
}

fn only_mpd_in(folder: &Path) -> Result<PathBuf, Error> {
    let files =
        folder.read_dir().map_err(|error| Error::io(folder.display(), &error))?.flatten().map(|entry| entry.path());
    let mut mpds: Vec<_> =
        files.filter(|file| file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("mpd"))).collect();
    let cause = format!("the folder holds {} MPDs; name the one to receive", mpds.len());
    mpds.pop().filter(|_| mpds.is_empty()).ok_or_else(|| Error::new(ErrorKind::Usage, cause).at(folder.display()))
}

/// Half-way through replacing a service with its clear form, neither would be whole.
fn keep_apart<'a>(folders: impl Iterator<Item = &'a Path>, inputs: &[Input]) -> Result<(), Error> {
    let local = inputs.iter().filter_map(|input| {
        if let Input::Mpd(url) = input { url.to_file_path().ok().filter(|_| url.scheme() == "file") } else { None }
    });
    let mut taken: Vec<PathBuf> = local.filter_map(|mpd| mpd.parent()?.canonicalize().ok()).collect();
    for folder in folders {
        let place = folder
            .canonicalize()
            .or_else(|_| std::path::absolute(folder))
            .map_err(|error| Error::io(folder.display(), &error))?;
        if taken.contains(&place) {
            let cause = "the output would overwrite the service or another output; give it a folder of its own";
            return Err(Error::new(ErrorKind::Usage, cause).at(folder.display()));
        }
        taken.push(place);
    }
    Ok(())
}

/// With a capture, only local files are read.
struct Offline(Arc<dyn Source>);

impl Source for Offline {
    fn open(&self, url: &Url, range: Option<Range<u64>>) -> Result<Body, Error> {
        match url.scheme() {
            "file" => self.0.open(url, range),
            _ => Err(Error::new(
                ErrorKind::NotDelivered,
                "it is not in the capture, and with a capture the network is not used",
            )
            .at(shown(url))
            .passing()),
        }
    }
}
