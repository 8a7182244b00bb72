//! PINs, and where they come from.

use core::fmt;

use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// A PIN of 4 to 8 digits. It is wiped on drop, compared in constant time and never printed.
#[derive(Clone)]
pub struct Pin(Zeroizing<[u8; 8]>);

/// The text is not a PIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a PIN is 4 to 8 digits")]
pub struct InvalidPin;

impl Pin {
    /// Reads the digits; white space around them is ignored.
    pub fn new(digits: &str) -> Result<Self, InvalidPin> {
        let digits = digits.as_bytes().trim_ascii();
        if digits.len() < 4 || !digits.iter().all(u8::is_ascii_digit) {
            return Err(InvalidPin);
        }
        let mut padded = Zeroizing::new([0xFF; 8]);
        padded.get_mut(..digits.len()).ok_or(InvalidPin)?.copy_from_slice(digits);
        Ok(Self(padded))
    }

    /// The digits as VERIFY carries them: ASCII, padded with `FF`.
    pub fn expose(&self) -> &[u8; 8] {
        &self.0
    }
}

impl PartialEq for Pin {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

impl Eq for Pin {}

impl fmt::Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pin(..)")
    }
}

/// Which of the card's PINs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PinKind {
    /// The PIN that opens the card.
    Card,
    /// The PIN that lifts a parental block.
    Parental,
}

impl fmt::Display for PinKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Card => "PIN",
            Self::Parental => "parental PIN",
        })
    }
}

/// The card wants a PIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PinRequest {
    /// Which one.
    pub kind: PinKind,
    /// How many wrong values block it, if the card tells.
    pub tries_left: Option<u8>,
}

/// A source of PINs, asked only when the card wants one, and never inside a transaction.
///
/// It may give the same answer every time: a value that the card found wrong is not presented again.
pub trait Pins {
    /// The PIN, or `None` to go without.
    fn pin(&mut self, request: PinRequest) -> Option<Pin>;
}

impl<F: FnMut(PinRequest) -> Option<Pin>> Pins for F {
    fn pin(&mut self, request: PinRequest) -> Option<Pin> {
        self(request)
    }
}

/// PINs known beforehand. The default has none.
#[derive(Clone, Debug, Default)]
pub struct FixedPins {
    /// The PIN that opens the card.
    pub card: Option<Pin>,
    /// The parental PIN.
    pub parental: Option<Pin>,
}

impl Pins for FixedPins {
    fn pin(&mut self, request: PinRequest) -> Option<Pin> {
        match request.kind {
            PinKind::Card => self.card.clone(),
            PinKind::Parental => self.parental.clone(),
        }
    }
}
