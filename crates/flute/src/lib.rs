//! FLUTE reception (RFC 3926 and 6726, over ALC and LCT) with Compact No-Code, Raptor and RaptorQ.
//!
//! A [`Receiver`] opens no socket and reads no clock: give it datagrams with their time, and poll it for [`Event`]s.
//! [`sdp`] says which datagrams to listen for; [`capture`] reads them from a file, or writes them to one.
//!
//! ```
//! use bcast_flute::{Config, Event, Receiver, Session};
//!
//! let packet = [
//!     0x10, 0x10, 7, 0, 0, 0, 0, 0, 0, 17, 0, 5, // LCT: TSI 17, TOI 5
//!     64, 4, 0, 0, 0, 0, 0, 2, 0, 0, 5, 120, 0, 0, 0, 8, // EXT_FTI: 2 bytes, in symbols of 1400
//!     0, 0, 0, 0, b'h', b'i', // block 0, symbol 0
//! ];
//! let mut receiver = Receiver::new(Config::default());
//! receiver.expect_no_fdt(Session { channel: (), tsi: 17 });
//! receiver.handle_packet(std::time::UNIX_EPOCH, (), &packet)?;
//! let Some(Event::Object(object)) = receiver.poll_event() else { panic!() };
//! assert_eq!((object.toi, &object.data[..]), (5, &b"hi"[..]));
//! # Ok::<(), bcast_flute::PacketError>(())
//! ```

mod assembler;
pub mod capture;
mod content;
mod event;
mod fdt;
mod fec;
pub mod limits;
mod oti;
mod packet;
mod receiver;
pub mod sdp;

pub use event::{Cause, Event, Loss, Object, Session, Stats};
pub use oti::Scheme;
pub use packet::{Packet, PacketError};
pub use receiver::{Config, Receiver};
