//! `bcast demo`: the whole way, with nothing but what is built in.

mod live;

use crate::{
    card_options::TraceOption,
    failure::{Exit, Failure},
    output::shell_word,
    receive::{address, seconds},
    report,
};
use bcast_card::{AnyCard, Card, FixedPins, Transport, trace::Traced};
use bcast_packager::{Options, clip, protect};
use bcast_receiver::{Error, Folder, Item, Keyring, Receiver, Sink};
use bcast_uicc::{Profile, Uicc};
use std::{
    net::SocketAddr,
    num::NonZero,
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(clap::Args)]
pub struct Args {
    /// Where the protected service and the clear result go
    #[arg(long, short, value_name = "DIR", default_value = "bcast-demo", conflicts_with = "live")]
    out: PathBuf,
    /// Broadcast the clip in a loop on loopback, subscribe to it, and serve it to your browser until Ctrl-C
    #[arg(long)]
    live: bool,
    /// The gateway's address [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = address, requires = "live")]
    serve: Option<SocketAddr>,
    /// Let pages of this origin read from the gateway; repeatable
    #[arg(long, value_name = "ORIGIN", requires = "live")]
    allow_origin: Vec<String>,
    /// Stop after this long, as Ctrl-C would
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "live")]
    duration: Option<Duration>,
    #[command(flatten)]
    trace: TraceOption,
}

/// A fault in what is built in, which no input can cause.
fn broken(error: impl std::fmt::Display) -> Failure {
    Failure::new(Exit::NotDelivered, error).at("the demo")
}

/// A new key every two segments.
fn options() -> Options {
    let mut options = Options::default();
    options.rotation = NonZero::new(2);
    options
}

fn card(profile: &Profile, trace: &TraceOption) -> Result<AnyCard, Failure> {
    let transport: Box<dyn Transport + Send> = match trace.observer()? {
        Some(observer) => Box::new(Traced::new(Uicc::new(profile), observer)),
        None => Box::new(Uicc::new(profile)),
    };
    Ok(Card::open(transport, FixedPins::default())?)
}

pub fn run(args: Args) -> Result<(), Failure> {
    if args.live {
        return live::run(args);
    }
    let (protected, clear) = (args.out.join("protected"), args.out.join("clear"));
    let service = protect(&clip(), &options()).map_err(broken)?;
    service.write_to(&protected).map_err(broken)?;
    say!("The built-in clip is now a protected service in {}, under {} keys.", protected.display(), service.teks.len());

    let keyring = Keyring::new(card(&service.card, &args.trace)?);
    say!();
    say!("1. SMK    The simulated card ({}) shares a subscriber key with the issuer.", service.card.kind);
    say!("2. SEK    LTKMs, sealed under the SMK, bring it the service key, which never leaves it:");
    for message in service.ltkms() {
        keyring.send_ltkm(message)?;
        let ltkm = bcast_mikey::Ltkm::parse(message).map_err(broken)?;
        let policy = ltkm.bcast.as_ref().and_then(|data| data.grant.as_ref()).map(|grant| grant.policy.to_string());
        say!(
            "            SEK {} {} from {}, policy {}",
            ltkm.domain,
            ltkm.sek,
            ltkm.issuer,
            policy.unwrap_or_default()
        );
    }
    say!("3. TEK    STKMs, sealed under the SEK, come with the media. The card opens each and gives its traffic key.");
    let narrator = Narrator(service.teks.iter().map(|tek| (tek.id, tek.kid)).collect());
    say!("4. Media  Each segment's KID names its TEK, and it is decrypted in place:");
    let summary = Receiver::new(keyring)
        .service(protected.join(&service.mpd_path))
        .sink(Folder::new(&clear))
        .sink(narrator)
        .run()?;
    say!();
    report::reception(&summary, &clear.display().to_string())?;

    for stream in &service.streams {
        let parts = stream.init.iter().chain(stream.segments.iter().map(|segment| &segment.part));
        let (files, joined) =
            (parts.map(|part| std::fs::read(clear.join(&part.path))), args.out.join(format!("{}.mp4", stream.id)));
        let written =
            files.collect::<Result<Vec<_>, _>>().and_then(|files| bcast_files::write(&joined, &files.concat()));
        written.map_err(|error| Failure::file(&joined, &error))?;
    }

    let inside = |folder: &Path, name: &str| shell_word(&folder.join(name).to_string_lossy());
    say!();
    say!(
        "Play it:      {} in any player, or {} in a DASH player",
        inside(&args.out, "video.mp4"),
        inside(&clear, &service.mpd_path)
    );
    say!(
        "Do it again:  bcast receive {} --card sim:{} --ltkm {} --out again",
        inside(&protected, &service.mpd_path),
        inside(&protected, "card.toml"),
        inside(&protected, "ltkm")
    );
    say!("See it live:  bcast demo --live");
    Ok(())
}

/// Tells of each of its keys as the first segment under it is delivered.
struct Narrator(Vec<(bcast_mikey::StkmKid, bcast_mikey::Kid)>);

impl Sink for Narrator {
    fn write(&mut self, item: &Item, _: &[u8]) -> Result<(), Error> {
        for (id, kid) in self.0.extract_if(.., |(id, _)| item.keys.contains(id)) {
            say!("            from {:.1} s  KID {kid} -> STKM_KID {id} -> TEK {}", item.start.as_secs_f64(), id.tek);
        }
        Ok(())
    }
}
