//! A FLUTE receiver on virtual time whose bounds are checked after every call, and packets to give it.

use std::time::{Duration, SystemTime};

use bcast_flute::{Config, Event, Object, Receiver, Session};

/// The receiver's cap: small, so that short inputs reach eviction.
pub const MEMORY: usize = 1 << 20;

/// A receiver and what it has delivered.
pub struct Listener {
    receiver: Receiver,
    now: SystemTime,
    objects: Vec<Object<()>>,
}

impl Default for Listener {
    /// Session 2 is one without an FDT.
    fn default() -> Self {
        let mut config = Config::default();
        config.memory = MEMORY;
        let mut receiver = Receiver::new(config);
        receiver.expect_no_fdt(Session { channel: (), tsi: 2 });
        Self { receiver, now: SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000), objects: Vec::new() }
    }
}

impl Listener {
    /// Takes a datagram. One of a single byte moves the clock by that many seconds instead, forward or back.
    pub fn hear(&mut self, datagram: &[u8]) {
        if let [seconds] = *datagram {
            self.now = self.now + Duration::from_secs(seconds.into()) - Duration::from_secs(32);
            self.receiver.handle_timeout(self.now);
        } else {
            crate::accepted(self.receiver.handle_packet(self.now, (), datagram));
        }
        self.drain();
    }

    /// Takes a datagram at a given time.
    pub fn hear_at(&mut self, time: SystemTime, datagram: &[u8]) {
        self.now = time;
        crate::accepted(self.receiver.handle_packet(time, (), datagram));
        self.drain();
    }

    fn drain(&mut self) {
        let _ = self.receiver.poll_timeout();
        while let Some(event) = self.receiver.poll_event() {
            match event {
                Event::Object(object) => self.objects.push(object),
                Event::Lost(loss) => assert!(!loss.cause.to_string().is_empty()),
                _ => {}
            }
        }
        assert!(self.receiver.stats().memory <= MEMORY as u64, "the receiver is over its cap");
    }

    /// Ends reception, after which nothing may be held.
    pub fn finish(mut self) -> Vec<Object<()>> {
        self.receiver.finish();
        self.drain();
        let stats = self.receiver.stats();
        assert_eq!((stats.memory, stats.objects), (0, self.objects.len() as u64));
        assert!(self.objects.iter().all(|object| object.data.len() <= MEMORY));
        self.objects
    }
}

/// An ALC packet of source block 0.
pub fn packet(tsi: u8, toi: u8, codepoint: u8, extensions: &[u8], id: u8, symbols: &[u8]) -> Vec<u8> {
    let fixed = [0x10, 0x10, 3 + extensions.len() as u8 / 4, codepoint, 0, 0, 0, 0, 0, tsi, 0, toi];
    [&fixed, extensions, &[0, 0, 0, id], symbols].concat()
}

/// EXT_FTI for Compact No-Code.
pub fn no_code_fti(length: usize, symbol_length: u16) -> Vec<u8> {
    [&[64, 4][..], &((length as u64) << 16).to_be_bytes(), &symbol_length.to_be_bytes(), &[0, 0, 1, 0]].concat()
}

/// A whole FDT instance of session 1, with the number of its content encoding.
pub fn fdt_packet(instance: u8, encoding: u8, content: &[u8]) -> Vec<u8> {
    let extensions = [&[192, 0x10, 0, instance, 193, encoding, 0, 0][..], &no_code_fti(content.len(), 60_000)].concat();
    packet(1, 0, 0, &extensions, 0, content)
}

/// What the `fdt` target sends as TOI 1, 2 and 3 of session 1, in symbols of 16 bytes: text, text again, and gzip.
pub const OBJECTS: [&[u8]; 3] =
    [b"The quick brown fox jumps over the lazy dog", b"abc", b"\x1F\x8B\x08\0\0\0\0\0\0\x03KLJ\x06\0\xC2A$5\x03\0\0\0"];
