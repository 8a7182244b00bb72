//! This project's terminal, in process.

use std::{
    fs::{self, File},
    io,
    net::Ipv4Addr,
    path::PathBuf,
    time::Duration,
};

use bcast_card::{Card, FixedPins, Pin, Transport};
use bcast_receiver::{
    Error, ErrorKind, Folder, Http, HttpOptions, Item, Keyring, Output, Receiver, Sink, Subscription,
};

use super::{Destination, Ending, Task, Terminal};

/// Long enough for the simulated card to come back, and for a pushed LTKM.
const KEY_WAIT: Duration = Duration::from_secs(5);

/// The terminal of `bcast_receiver`.
#[derive(Clone, Copy, Debug, Default)]
pub struct OwnTerminal;

/// A folder that stands for another kind of output.
struct StandIn(Folder, Output);

impl Sink for StandIn {
    fn output(&self) -> Output {
        self.1
    }

    fn write(&mut self, item: &Item, bytes: &[u8]) -> Result<(), Error> {
        self.0.write(item, bytes)
    }

    fn commit(&mut self, item: &Item) -> Result<(), Error> {
        self.0.commit(item)
    }

    fn withhold(&mut self, item: &Item, why: &Error) {
        self.0.withhold(item, why);
    }
}

fn unreadable(error: io::Error) -> Error {
    Error::new(ErrorKind::NotDelivered, error)
}

fn messages(folder: &Option<PathBuf>) -> io::Result<Vec<Vec<u8>>> {
    let Some(folder) = folder else { return Ok(Vec::new()) };
    let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    paths.iter().map(fs::read).collect()
}

impl OwnTerminal {
    /// Does a task through `card`, with a receiver that `adjust` has had the last word on.
    ///
    /// This tests a driver, a source or a sink of your own within this terminal.
    pub fn run_with(
        task: &Task,
        card: impl Transport + Send + 'static,
        adjust: impl FnOnce(Receiver) -> Receiver,
    ) -> Ending {
        let mut lines = Vec::new();
        match Self::receiver(task, Box::new(card), &mut lines).and_then(|receiver| adjust(receiver).run()) {
            Ok(summary) => lines.extend(summary.undelivered.iter().map(|lost| lost.error.to_string())),
            Err(error) => lines.push(error.to_string()),
        }
        Ending::orderly(lines.join("\n"))
    }

    fn receiver(task: &Task, card: Box<dyn Transport + Send>, lines: &mut Vec<String>) -> Result<Receiver, Error> {
        let pin = |digits: &Option<String>| Pin::new(digits.as_ref()?).ok();
        let keyring =
            Keyring::new(Card::open(card, FixedPins { card: pin(&task.pin), parental: pin(&task.parental_pin) })?);
        let tbk = task.tbk.as_ref().and_then(|text| text.split_once(':'));
        if let Some((id, key)) = tbk.and_then(|(id, key)| id.parse().ok().zip(key.parse().ok())) {
            keyring.add_tbk(id, key);
        }
        let (ltkms, stkms) = (messages(&task.ltkms).map_err(unreadable)?, messages(&task.stkms).map_err(unreadable)?);
        let refusals = ltkms.iter().filter_map(|ltkm| keyring.send_ltkm(ltkm).err());
        let refusals = refusals.chain(stkms.iter().filter_map(|stkm| keyring.add_stkm(stkm).err()));
        lines.extend(refusals.map(|error| error.to_string()));

        let http = Http::new(HttpOptions::default())?;
        let mut subscription = Subscription::new(&task.issuer, http.clone());
        subscription.bsf.clone_from(&task.bsf);
        keyring.subscribe_automatically(subscription);
        let mut receiver = Receiver::new(keyring).http(http).key_wait(KEY_WAIT).service(&task.source);
        if let Some(path) = &task.capture {
            receiver = receiver.capture("the capture", File::open(path).map_err(unreadable)?);
        }
        if let Some(port) = task.ltkm_port {
            receiver = receiver.listen_for_ltkms((Ipv4Addr::LOCALHOST, port).into());
        }
        let folder = Folder::new(&task.out);
        Ok(match task.destination {
            Destination::Export => receiver.sink(folder),
            Destination::Renderer => receiver.sink(StandIn(folder, Output::Renderer)),
            Destination::ProtectedLink => receiver.sink(StandIn(folder, Output::ProtectedLink)),
            Destination::Recording => receiver.record(&task.out),
        })
    }
}

impl Terminal for OwnTerminal {
    fn name(&self) -> String {
        format!("bcast {}, in process", env!("CARGO_PKG_VERSION"))
    }

    fn run(&self, task: &Task) -> Result<Ending, crate::Error> {
        Ok(Self::run_with(task, task.card.clone(), |receiver| receiver))
    }
}
