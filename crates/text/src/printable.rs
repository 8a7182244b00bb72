//! Outside text on a terminal.

use core::fmt::{self, Write};

/// Shows a value with control characters and direction overrides escaped, so that it cannot steer a terminal.
#[derive(Debug, Clone, Copy)]
pub struct Printable<T>(pub T);

impl<T: fmt::Display> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(Escaping(f), "{}", self.0)
    }
}

struct Escaping<'a, 'b>(&'a mut fmt::Formatter<'b>);

impl Write for Escaping<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|letter| {
            if letter.is_control() || matches!(letter, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}') {
                write!(self.0, "{}", letter.escape_default())
            } else {
                self.0.write_char(letter)
            }
        })
    }
}

#[test]
fn escapes_are_shown_and_letters_are_kept() {
    assert_eq!(alloc::format!("{}", Printable("é\x1b[2J\n\u{202E}")), r"é\u{1b}[2J\n\u{202e}");
}
