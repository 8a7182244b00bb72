//! The File Delivery Table (RFC 6726, 3.4.2).

use bcast_text::xml::{Document, Element};

use crate::content::Encoding;
use crate::limits::MAX_FDT_TEXT;
use crate::oti::Parameters;

/// What an FDT says of one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub location: String,
    pub content_type: Option<String>,
    pub content_length: Option<u64>,
    pub encoding: Option<Encoding>,
    pub md5: Option<Vec<u8>>,
    pub etag: Option<String>,
    pub fec: Parameters,
}

impl File {
    pub fn memory(&self) -> usize {
        let optional = [&self.content_type, &self.etag].map(|text| text.as_ref().map_or(0, String::len));
        self.location.len() + optional.iter().sum::<usize>() + self.md5.as_ref().map_or(0, Vec::len)
    }

    /// Whether both can describe one object: a later instance may add to what an earlier one said.
    pub fn agrees_with(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        self.location == other.location
            && agree(&self.content_length, &other.content_length)
            && agree(&self.fec.length, &other.fec.length)
            && agree(&self.md5, &other.md5)
            && agree(&self.etag, &other.etag)
    }
}

pub(crate) struct Fdt {
    document: Document,
}

impl Fdt {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Document::parse(bytes)
            .ok()
            .filter(|document| document.root.is("FDT-Instance"))
            .map(|document| Self { document })
    }

    /// NTP seconds, modulo 2^32.
    pub fn expires(&self) -> Option<u32> {
        self.document.root.attribute("Expires")?.parse::<u64>().ok().map(|seconds| seconds as u32)
    }

    /// The files by TOI. An entry that cannot be read does not spoil the others.
    pub fn files(&self) -> impl Iterator<Item = (u128, File)> {
        self.document.root.children_named("File").filter_map(|element| file(element, &self.document.root))
    }
}

fn file(element: &Element, instance: &Element) -> Option<(u128, File)> {
    // The outer `None` is a value that cannot be read; the inner, one that is absent.
    let text = |name| match element.attribute(name).or_else(|| instance.attribute(name)) {
        Some(text) if text.len() > MAX_FDT_TEXT => None,
        text => Some(text.filter(|text| !text.is_empty())),
    };
    let number = |name| text(name)?.map(str::parse::<u64>).transpose().ok();
    let toi = element.attribute("TOI")?.parse().ok().filter(|toi| *toi > 0)?;
    let (content_length, encoding) = (number("Content-Length")?, text("Content-Encoding")?.map(Encoding::from_name));
    let unencoded_length = content_length.filter(|_| encoding.is_none_or(|encoding| encoding == Encoding::Identity));
    let specific = text("FEC-OTI-Scheme-Specific-Info")?.and_then(|text| bcast_text::base64(text).ok());
    let digest = |text| {
        bcast_text::hex_array::<16>(text).map(Vec::from).or_else(|_| bcast_text::base64(text)).unwrap_or_default()
    };
    let file = File {
        location: text("Content-Location")??.into(),
        content_type: text("Content-Type")?.map(Into::into),
        content_length,
        encoding,
        md5: text("Content-MD5")?.map(digest),
        etag: text("File-ETag")?.map(Into::into),
        fec: Parameters {
            encoding_id: number("FEC-OTI-FEC-Encoding-ID")?.map(u8::try_from).transpose().ok()?,
            length: number("Transfer-Length")?.or(unencoded_length),
            symbol_length: number("FEC-OTI-Encoding-Symbol-Length")?,
            max_block_length: number("FEC-OTI-Maximum-Source-Block-Length")?,
            specific: specific.and_then(|bytes| bytes.first_chunk().copied()),
        },
    };
    Some((toi, file))
}
