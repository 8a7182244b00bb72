//! Session descriptions (RFC 8866) of FLUTE sessions and STKM streams.
//!
//! ```
//! use bcast_flute::sdp::Description;
//!
//! let text = "v=0\ns=News\na=flute-tsi:16\nm=application 4000 FLUTE/UDP 0\nc=IN IP4 239.255.0.1/1\n";
//! let description = Description::parse(text.as_bytes())?;
//! assert_eq!((description.flute[0].tsi, description.flute[0].endpoint.destination.port()), (Some(16), 4000));
//! # Ok::<(), bcast_flute::sdp::Error>(())
//! ```

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::limits::{MAX_SDP_LENGTH, MAX_SDP_STREAMS};

// Recalled from the standards, not confirmed: see docs/protocol.md.
const FLUTE_PROTOCOL: &str = "FLUTE/UDP";
const STKM_FORMAT: &str = "vnd.oma.bcast.stkm";

/// Why a session description was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file is not text.
    #[error(transparent)]
    Encoding(#[from] bcast_text::Error),
    /// The file is text of another kind.
    #[error("it does not start with v=0, so it is no session description")]
    NotSdp,
    /// A line cannot be read.
    #[error("line {line}: expected {expected}")]
    Invalid {
        /// Counted from 1.
        line: usize,
        /// What belongs there.
        expected: &'static str,
    },
    /// A stream has no address.
    #[error("line {line}: this stream has no address; add a line such as c=IN IP4 239.255.0.1 after it")]
    NoAddress {
        /// The line of its `m=`.
        line: usize,
    },
    /// The file is over one of the [`limits`](crate::limits).
    #[error("it has more than {limit} {what}, which is the limit; split it")]
    Limit {
        /// What was counted.
        what: &'static str,
        /// How many are allowed.
        limit: usize,
    },
}

/// A session description. `Display` writes it as SDP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// `s=`.
    pub name: Option<String>,
    /// `a=bcastversion`.
    pub bcast_version: Option<String>,
    /// The FLUTE channels. Those with the same TSI and sources are one session.
    pub flute: Vec<FluteChannel>,
    /// The streams of STKMs, one to a datagram.
    pub stkm: Vec<StkmStream>,
    /// The `m=` lines of any other media, which are not received.
    pub other_media: Vec<String>,
}

/// Where a stream is sent, and who may send it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Endpoint {
    /// A unicast or multicast address, and the port.
    pub destination: SocketAddr,
    /// The time to live that `c=` gives with an IPv4 multicast address.
    pub ttl: Option<u8>,
    /// The only senders to accept (RFC 4570), unless it is empty.
    pub sources: Vec<IpAddr>,
    /// Senders to ignore.
    pub excluded: Vec<IpAddr>,
}

/// An `m=` section with FLUTE.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FluteChannel {
    /// Where it is.
    pub endpoint: Endpoint,
    /// `a=flute-tsi`. Without it, any TSI may be meant.
    pub tsi: Option<u64>,
    /// `a=stkmstream`: the [`StkmStream::id`] of each stream that has its keys.
    pub stkm_streams: Vec<u32>,
}

/// An `m=` section with STKMs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StkmStream {
    /// Where it is.
    pub endpoint: Endpoint,
    /// `streamid`.
    pub id: Option<u32>,
    /// `kmstype`, such as `oma-bcast-gba_u-mbms`.
    pub kms_type: Option<String>,
}

impl Endpoint {
    /// An endpoint that accepts any sender.
    pub fn new(destination: SocketAddr) -> Self {
        Self { destination, ttl: None, sources: Vec::new(), excluded: Vec::new() }
    }

    /// Whether a datagram is of this stream. An unspecified address, such as 0.0.0.0, stands for any.
    pub fn accepts(&self, source: IpAddr, destination: SocketAddr) -> bool {
        let (address, source) = (self.destination.ip(), source.to_canonical());
        destination.port() == self.destination.port()
            && (address.is_unspecified() || address == destination.ip().to_canonical())
            && (self.sources.is_empty() || self.sources.contains(&source))
            && !self.excluded.contains(&source)
    }
}

impl FluteChannel {
    /// A channel with no STKM stream.
    pub fn new(endpoint: Endpoint, tsi: u64) -> Self {
        Self { endpoint, tsi: Some(tsi), stkm_streams: Vec::new() }
    }
}

impl StkmStream {
    /// A stream for the Smartcard Profile with GBA_U.
    pub fn new(endpoint: Endpoint, id: u32) -> Self {
        Self { endpoint, id: Some(id), kms_type: Some("oma-bcast-gba_u-mbms".into()) }
    }
}

/// A line's number, and what follows its `=` or its attribute's name.
#[derive(Clone, Copy)]
struct Line<'a>(usize, &'a str);

impl Line<'_> {
    fn expected(self, expected: &'static str) -> Error {
        Error::Invalid { line: self.0, expected }
    }

    fn number<T: std::str::FromStr>(self, expected: &'static str) -> Result<T, Error> {
        self.1.parse().map_err(|_| self.expected(expected))
    }
}

/// The lines before the first `m=`, or those of one stream: each with its letter or its attribute's name.
#[derive(Default)]
struct Section<'a>(Vec<(String, Line<'a>)>);

impl<'a> Section<'a> {
    fn all(&self, name: &'static str) -> impl Iterator<Item = Line<'a>> {
        self.0.iter().filter(move |(found, _)| found == name).map(|(_, line)| *line)
    }

    /// A stream's own lines of this name, or else the session's.
    fn or(&self, session: &Self, name: &'static str) -> Vec<Line<'a>> {
        let own: Vec<_> = self.all(name).collect();
        if own.is_empty() { session.all(name).collect() } else { own }
    }
}

fn within(count: usize, limit: usize, what: &'static str) -> Result<(), Error> {
    if count > limit { Err(Error::Limit { what, limit }) } else { Ok(()) }
}

impl Description {
    /// Reads a file in any encoding, line ending and letter case. Unknown lines are skipped.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        within(bytes.len(), MAX_SDP_LENGTH, "bytes")?;
        let text = bcast_text::decode(bytes)?;
        let (mut session, mut streams) = (Section::default(), Vec::<Section>::new());
        for (number, line) in
            (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', ';']))
        {
            let (name, value) =
                line.split_once('=').map(|(name, value)| (name.trim(), value.trim())).unwrap_or_default();
            if session.0.is_empty() && !name.eq_ignore_ascii_case("v") {
                return Err(Error::NotSdp);
            }
            let (name, value) = match name {
                "a" | "A" => value.split_once(':').filter(|(name, _)| name.trim().len() > 1).unwrap_or_default(),
                name if name.len() == 1 => (name, value),
                _ => return Err(Line(number, line).expected("a letter, = and a value")),
            };
            if name.eq_ignore_ascii_case("m") {
                streams.push(Section::default());
                within(streams.len(), MAX_SDP_STREAMS, "streams")?;
            }
            streams
                .last_mut()
                .unwrap_or(&mut session)
                .0
                .push((name.trim().to_ascii_lowercase(), Line(number, value.trim())));
        }
        if session.0.is_empty() {
            return Err(Error::NotSdp);
        }
        let text_of = |name| session.all(name).next().map(|line| line.1.to_owned());
        let mut description = Self { name: text_of("s"), bcast_version: text_of("bcastversion"), ..Self::default() };
        for stream in &streams {
            description.add(stream, &session)?;
            within(description.flute.len() + description.stkm.len(), MAX_SDP_STREAMS, "streams")?;
        }
        Ok(description)
    }

    fn add(&mut self, stream: &Section, session: &Section) -> Result<(), Error> {
        let Some(media) = stream.all("m").next() else { return Ok(()) };
        let words: Vec<_> = media.1.split_whitespace().collect();
        let has = |wanted: &str| words.iter().skip(2).any(|word| word.eq_ignore_ascii_case(wanted));
        if has(FLUTE_PROTOCOL) {
            let tsi = stream
                .or(session, "flute-tsi")
                .first()
                .map(|line| line.number("a=flute-tsi: and a number"))
                .transpose()?;
            let ids = stream.or(session, "stkmstream").into_iter().take(MAX_SDP_STREAMS);
            let stkm_streams =
                ids.map(|line| line.number("a=stkmstream: and a number")).collect::<Result<Vec<_>, _>>()?;
            let channel = |endpoint| FluteChannel { endpoint, tsi, stkm_streams: stkm_streams.clone() };
            self.flute.extend(endpoints(media, words[1], stream, session)?.into_iter().map(channel));
        } else if has(STKM_FORMAT) {
            let parameter = |wanted: &str| {
                let parameters = stream.all("fmtp").flat_map(|line| line.1.split(';').map(move |text| (line.0, text)));
                parameters.into_iter().find_map(|(number, text)| {
                    let (before, value) = text.split_once('=')?;
                    before
                        .split_whitespace()
                        .next_back()?
                        .eq_ignore_ascii_case(wanted)
                        .then(|| Line(number, value.trim()))
                })
            };
            let id = parameter("streamid").map(|line| line.number("streamid= and a number")).transpose()?;
            let kms_type = parameter("kmstype").map(|line| line.1.to_ascii_lowercase());
            let keys = |endpoint| StkmStream { endpoint, id, kms_type: kms_type.clone() };
            self.stkm.extend(endpoints(media, words[1], stream, session)?.into_iter().map(keys));
        } else {
            self.other_media.push(media.1.into());
        }
        Ok(())
    }
}

/// A stream's endpoints: several if its address or its port has a count after it, and none if its port is 0.
fn endpoints(media: Line, ports: &str, stream: &Section, session: &Section) -> Result<Vec<Endpoint>, Error> {
    const ADDRESS: &str = "c=IN IP4 or IP6 and an address in numbers, such as 239.255.0.1/1";
    let (port, port_count) = ports.split_once('/').unwrap_or((ports, "1"));
    let port: u16 = Line(media.0, port).number("a port number after m=application")?;
    let port_count: u16 = Line(media.0, port_count).number("a number of ports after the /")?;
    let connection = *stream.or(session, "c").first().ok_or(Error::NoAddress { line: media.0 })?;
    let mut parts =
        connection.1.split_whitespace().nth(2).unwrap_or_default().split('/').map(|part| Line(connection.0, part));
    let address: IpAddr = parts.next().unwrap_or(connection).number(ADDRESS)?;
    let ttl = if address.is_ipv4() { parts.next().map(|part| part.number(ADDRESS)).transpose()? } else { None };
    // Senders often write a time to live after an IPv6 address too, where the syntax has only the count.
    let address_count = parts.next().map_or(Ok(1u16), |part| part.number(ADDRESS))?;
    let address_count = if address.is_ipv6() && address_count != port_count { 1 } else { address_count };
    if port_count > 1 && address_count > 1 && port_count != address_count {
        return Err(media.expected("as many ports as c= has addresses, or one"));
    }
    let count = if port == 0 { 0 } else { port_count.max(address_count) };
    within(count.into(), MAX_SDP_STREAMS, "streams")?;
    let filters = stream.or(session, "source-filter");
    within(filters.len(), MAX_SDP_STREAMS, "source filters")?;
    let endpoint = |step: u16| {
        let address = address_after(address, if address_count > 1 { step } else { 0 })
            .ok_or(connection.expected("fewer addresses: the count runs past the last of their kind"))?;
        let port = port
            .checked_add(if port_count > 1 { step } else { 0 })
            .ok_or(media.expected("fewer ports: the count runs past 65535"))?;
        let mut endpoint = Endpoint { ttl, ..Endpoint::new(SocketAddr::new(address, port)) };
        filters.iter().try_for_each(|line| apply_filter(*line, &mut endpoint)).map(|()| endpoint)
    };
    (0..count).map(endpoint).collect()
}

/// The address `step` after `first`, unless one of them is multicast and the other not.
fn address_after(first: IpAddr, step: u16) -> Option<IpAddr> {
    let address = match first {
        IpAddr::V4(first) => IpAddr::V4(first.to_bits().checked_add(step.into())?.into()),
        IpAddr::V6(first) => IpAddr::V6(first.to_bits().checked_add(step.into())?.into()),
    };
    (address.is_multicast() == first.is_multicast()).then_some(address)
}

fn apply_filter(line: Line, endpoint: &mut Endpoint) -> Result<(), Error> {
    const FILTER: &str =
        "a=source-filter: incl or excl, IN, IP4 or IP6, the destination or *, and source addresses in numbers";
    let words: Vec<_> = line.1.split_whitespace().take(MAX_SDP_STREAMS + 5).collect();
    let [mode, _, _, destination, ref sources @ ..] = words[..] else { return Err(line.expected(FILTER)) };
    let address = endpoint.destination.ip();
    let list = match mode.to_ascii_lowercase().as_str() {
        "incl" if !sources.is_empty() => &mut endpoint.sources,
        "excl" => &mut endpoint.excluded,
        _ => return Err(line.expected(FILTER)),
    };
    let destination = destination.split('/').next().unwrap_or_default();
    if destination == "*" || Line(line.0, destination).number::<IpAddr>(FILTER)? == address {
        for source in sources {
            let source: IpAddr = Line(line.0, source).number(FILTER)?;
            list.extend((source.is_ipv4() == address.is_ipv4()).then_some(source));
        }
    }
    within(list.len(), MAX_SDP_STREAMS, "sources in a filter")
}

fn family(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IN IP4" } else { "IN IP6" }
}

fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

impl Endpoint {
    fn write(&self, f: &mut fmt::Formatter<'_>, protocol: &str, format: &str) -> fmt::Result {
        let address = self.destination.ip();
        let ttl = self.ttl.filter(|_| address.is_ipv4()).map(|ttl| format!("/{ttl}")).unwrap_or_default();
        write!(
            f,
            "m=application {} {protocol} {format}\r\nc={} {address}{ttl}\r\n",
            self.destination.port(),
            family(address)
        )?;
        for (mode, sources) in [("incl", &self.sources), ("excl", &self.excluded)] {
            if !sources.is_empty() {
                let sources: Vec<_> = sources.iter().map(IpAddr::to_string).collect();
                write!(f, "a=source-filter: {mode} {} * {}\r\n", family(address), sources.join(" "))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.flute.first().and_then(|channel| channel.endpoint.sources.first().copied());
        let origin = origin.unwrap_or(std::net::Ipv4Addr::LOCALHOST.into());
        let name = one_line(self.name.as_deref().unwrap_or("-"));
        write!(f, "v=0\r\no=- 1 1 {} {origin}\r\ns={name}\r\nt=0 0\r\n", family(origin))?;
        self.bcast_version.iter().try_for_each(|version| write!(f, "a=bcastversion:{}\r\n", one_line(version)))?;
        for channel in &self.flute {
            channel.endpoint.write(f, FLUTE_PROTOCOL, "0")?;
            channel.tsi.iter().try_for_each(|tsi| write!(f, "a=flute-tsi:{tsi}\r\n"))?;
            channel.stkm_streams.iter().try_for_each(|id| write!(f, "a=stkmstream:{id}\r\n"))?;
        }
        for stream in &self.stkm {
            stream.endpoint.write(f, "udp", STKM_FORMAT)?;
            let id = stream.id.map(|id| format!("streamid={id}"));
            let parameters: Vec<_> =
                id.into_iter().chain(stream.kms_type.iter().map(|kms| format!("kmstype={}", one_line(kms)))).collect();
            write!(f, "a=fmtp:{STKM_FORMAT} {}\r\n", parameters.join("; "))?;
        }
        Ok(())
    }
}
