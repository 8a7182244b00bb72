//! HTTP Digest (RFC 2617), and its use with AKA (RFC 3310).

use std::fmt;

use bcast_text::Hex;
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The algorithm of bootstrapping.
pub const AKA_ALGORITHM: &str = "AKAv1-MD5";
/// The quality of protection that covers the body.
pub const AUTH_INT: &str = "auth-int";

const MAX_PARAMETERS: usize = 32;

/// The parameters of a challenge, of credentials or of `Authentication-Info`. They show as a header's value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    /// Reads a header's value. Of several schemes, the parameters of `Digest` are taken; without any scheme, all.
    ///
    /// Anything but printable ASCII gives `None`, so that a value can always go back into a header.
    pub fn parse(header: &str) -> Option<Self> {
        if !header.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~')) {
            return None;
        }
        let (mut parameters, mut wanted, mut rest) = (Vec::new(), true, header);
        loop {
            rest = rest.trim_start_matches([' ', '\t', ',']);
            if rest.is_empty() {
                break;
            }
            let (name, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
            let Some(after) = after.trim_start().strip_prefix('=') else {
                if !parameters.is_empty() {
                    break;
                }
                (wanted, rest) = (name.eq_ignore_ascii_case("digest"), after);
                continue;
            };
            let value;
            (value, rest) = split_value(after.trim_start())?;
            if wanted {
                parameters.push((name.to_ascii_lowercase(), value));
            }
            if parameters.len() > MAX_PARAMETERS {
                return None;
            }
        }
        (!parameters.is_empty()).then_some(Self(parameters))
    }

    /// The value of a parameter, named in lower case.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|parameter| parameter.0 == name).map(|parameter| parameter.1.as_str())
    }

    /// Adds a parameter.
    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.0.push((name.into(), value.into()));
        self
    }

    /// As credentials, their `response` to a request. With an empty `method` and the reply's body, the `rspauth`.
    pub fn digest(&self, password: &[u8], method: &str, body: &[u8]) -> String {
        let field = |name| self.get(name).unwrap_or_default().as_bytes();
        let secret = hash(&[field("username"), field("realm"), password]);
        let request = match self.get("qop") {
            Some(AUTH_INT) => hash(&[method.as_bytes(), field("uri"), hash(&[body]).as_bytes()]),
            _ => hash(&[method.as_bytes(), field("uri")]),
        };
        hash(&[secret.as_bytes(), field("nonce"), field("nc"), field("cnonce"), field("qop"), request.as_bytes()])
            .to_string()
    }

    /// Whether the parameter `name` is this digest, compared in constant time.
    pub fn proves(&self, name: &str, digest: &str) -> bool {
        self.get(name).is_some_and(|given| given.to_ascii_lowercase().as_bytes().ct_eq(digest.as_bytes()).into())
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (name, value)) in self.0.iter().enumerate() {
            let comma = if index == 0 { "" } else { ", " };
            // A challenge quotes its list of qop values; the answer to it does not quote its choice.
            if matches!(name.as_str(), "nc" | "algorithm" | "stale") || (name == "qop" && self.get("nc").is_some()) {
                write!(f, "{comma}{name}={value}")?;
            } else {
                write!(f, "{comma}{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))?;
            }
        }
        Ok(())
    }
}

/// A token or a quoted string, and what follows it.
pub(super) fn split_value(text: &str) -> Option<(String, &str)> {
    let Some(quoted) = text.strip_prefix('"') else {
        let (token, rest) = text.split_at(text.find([',', ';']).unwrap_or(text.len()));
        return Some((token.trim_end().into(), rest));
    };
    let (mut value, mut letters) = (String::new(), quoted.chars());
    loop {
        match letters.next()? {
            '"' => return Some((value, letters.as_str())),
            '\\' => value.push(letters.next()?),
            letter => value.push(letter),
        }
    }
}

/// MD5 of the parts with colons between them, in hex.
fn hash(parts: &[&[u8]]) -> Zeroizing<String> {
    Zeroizing::new(Hex(&Md5::digest(&*Zeroizing::new(parts.join(&b':')))).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    const RFC_2617: &str = r#"Digest username="Mufasa", realm="testrealm@host.com", nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093", uri="/dir/index.html", qop=auth, nc=00000001, cnonce="0a4f113b""#;

    #[test]
    fn the_response_is_that_of_rfc_2617() {
        let credentials = Parameters::parse(RFC_2617).unwrap();
        assert_eq!(credentials.digest(b"Circle Of Life", "GET", b""), "6629fae49393a05397450978507c4ef1");
        assert_eq!(format!("Digest {credentials}"), RFC_2617);
    }

    /// The values are from Python's hashlib.
    #[test]
    fn auth_int_covers_the_body_under_a_binary_password() {
        let credentials = Parameters::parse(&RFC_2617.replace("=auth", "=auth-int")).unwrap();
        assert_eq!(credentials.digest(b"\xA5\x00:\xFF", "POST", b"body"), "66ca95749a060cc6a7361023b5a2d0c0");
        assert_eq!(credentials.digest(b"\xA5\x00:\xFF", "", b"reply"), "1633bebd364489da0c755fdc0210bb80");
    }

    #[test]
    fn the_digest_challenge_is_found_among_others() {
        let header =
            r#"Basic realm="other", DIGEST Realm = "a\"b,c",qop="auth, auth-int" , stale=TRUE, Bearer realm="x""#;
        let expected =
            Parameters::default().with("realm", "a\"b,c").with("qop", "auth, auth-int").with("stale", "TRUE");
        assert_eq!(Parameters::parse(header), Some(expected.clone()));
        assert_eq!(Parameters::parse(&expected.to_string()), Some(expected));
    }

    #[test]
    fn a_header_that_could_not_be_sent_back_is_refused() {
        for header in ["Digest nonce=\"a\r\nHost: b\"", "Digest nonce=\"open", "Digest", "Basic realm=a", "Digest é=1"]
        {
            assert_eq!(Parameters::parse(header), None, "{header}");
        }
        assert!(Parameters::parse(&"a=b,".repeat(MAX_PARAMETERS)).is_some());
        assert!(Parameters::parse(&"a=b,".repeat(MAX_PARAMETERS + 1)).is_none());
    }
}
