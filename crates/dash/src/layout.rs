//! Where a resource goes in an output folder. The one place that turns a URL into a path.

use std::collections::{BTreeSet, HashMap};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::Url;

use crate::addressing::{Media, Reference};
use crate::pattern::{MARK, Pattern};
use crate::{Error, Mpd, Representation};

/// The folder for resources that are not under the MPD's own.
const EXTERNAL: &str = "_external";

/// Maps the URLs of a presentation to relative paths, and never to one that leaves the output folder.
///
/// | The URL is | Its path |
/// |---|---|
/// | under the MPD's folder | the same, relative to that folder |
/// | elsewhere on the MPD's server or disk | `_external/up2/...`, for a path that starts two folders up |
/// | on another server | `_external/https/host/...`, or `_external/http-8080/host/...` with a port |
///
/// Names are percent-decoded, but for what a file name cannot safely hold. A query is left out, but for the parameters
/// that tell the MPD's segments apart: `seg.m4s?n=7&token=x` becomes `seg@n=7.m4s`.
///
/// ```
/// # use bcast_dash::{Layout, Url};
/// let layout = Layout::under(&Url::parse("https://example.com/tv/live.mpd")?);
/// let path = |url| Url::parse(url).map(|url| layout.path(&url));
/// assert_eq!(path("https://example.com/tv/video/a%20b.m4s?token=1")?, "video/a b.m4s");
/// assert_eq!(path("https://example.com/tv/..%2F..%2Fetc")?, "..%2F..%2Fetc");
/// assert_eq!(path("http://cdn.example/1.m4s")?, "_external/http/cdn.example/1.m4s");
/// # Ok::<(), url::ParseError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Layout {
    mpd: Url,
    folder: Vec<String>,
    telling_parameters: BTreeSet<String>,
}

impl Layout {
    /// The layout for an MPD and its updates. Fails if two of its resources would get the same path.
    pub fn new(mpd: &Mpd) -> Result<Self, Error> {
        let mut layout = Self::under(&mpd.url);
        let mut seen = HashMap::from([(layout.path(&mpd.url), mpd.url.clone())]);
        let mut telling = BTreeSet::new();
        for url in mpd.representations().flat_map(marked_urls) {
            let first = seen.entry(layout.path(&url)).or_insert_with(|| url.clone());
            let [ours, theirs] = [&url, first].map(|url| parameters(url).collect::<BTreeSet<_>>());
            let open = ours.iter().filter(|parameter| parameter.contains(MARK));
            telling.extend(ours.symmetric_difference(&theirs).chain(open).map(|found| name_of(found).to_owned()));
        }
        layout.telling_parameters = telling;
        check_distinct(mpd, &|url| layout.path(url))?;
        Ok(layout)
    }

    /// The layout for whatever is found beside or below `url`, with every query left out.
    pub fn under(url: &Url) -> Self {
        let (folder, _) = split(url);
        Self { mpd: url.clone(), folder, telling_parameters: BTreeSet::new() }
    }

    /// The MPD's own name.
    pub fn mpd_path(&self) -> String {
        self.path(&self.mpd)
    }

    /// The path for `url`: names joined by `/`, none of them empty, `.` or `..`.
    pub fn path(&self, url: &Url) -> String {
        let (mut names, file) = split(url);
        let is_mpd = *url == self.mpd;
        let file = match file {
            Some(file) if is_mpd => file,
            None if is_mpd => "manifest.mpd".into(),
            file => self.with_query(file.unwrap_or_else(|| "index".into()), url),
        };
        let outside = if (url.scheme(), url.host(), url.port()) == (self.mpd.scheme(), self.mpd.host(), self.mpd.port())
        {
            let shared = names.iter().zip(&self.folder).take_while(|(ours, theirs)| ours == theirs).count();
            names.drain(..shared);
            let up = self.folder.len() - shared;
            (up > 0).then(|| format!("{EXTERNAL}/up{up}/"))
        } else {
            let port = url.port().map(|port| format!("-{port}")).unwrap_or_default();
            let host = url.host_str().filter(|host| !host.is_empty()).map_or("_".into(), safe_name);
            Some(format!("{EXTERNAL}/{}{port}/{host}/", safe_name(url.scheme())))
        };
        names.push(file);
        let path = names.join("/");
        match outside {
            Some(prefix) => prefix + &path,
            None if names[0] == EXTERNAL => path.replacen('_', "%5F", 1),
            None => path,
        }
    }

    fn with_query(&self, file: String, url: &Url) -> String {
        let kept: Vec<_> = parameters(url).filter(|found| self.telling_parameters.contains(name_of(found))).collect();
        if kept.is_empty() {
            return file;
        }
        let (stem, extension) = file.split_at(file.rfind('.').unwrap_or(file.len()));
        format!("{stem}@{}{extension}", safe_name(&kept.join("&")))
    }
}

fn parameters(url: &Url) -> impl Iterator<Item = &str> {
    url.query().unwrap_or_default().split('&').filter(|parameter| !parameter.is_empty())
}

/// A parameter without a value, such as the query of `seg?7`, has the empty name.
fn name_of(parameter: &str) -> &str {
    parameter.split_once('=').map_or("", |(name, _)| name)
}

/// The folders and the file name in a URL's path.
fn split(url: &Url) -> (Vec<String>, Option<String>) {
    let (folders, file) = url.path().rsplit_once('/').unwrap_or(("", url.path()));
    let folders = folders.split('/').filter(|name| !name.is_empty()).map(safe_name).collect();
    (folders, (!file.is_empty()).then(|| safe_name(file)))
}

fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '/' | '\\' | ':') || (cfg!(windows) && "<>\"|?*".contains(letter))
}

/// Decodes one name of a URL's path. What stays encoded cannot be confused with a name that has a percent sign in it.
fn safe_name(encoded: &str) -> String {
    let bytes: Vec<u8> = percent_decode_str(encoded).collect();
    let mut name = String::new();
    let escape = |name: &mut String, bytes: &[u8]| name.extend(bytes.iter().map(|byte| format!("%{byte:02X}")));
    for chunk in bytes.utf8_chunks() {
        let text = chunk.valid();
        for (at, letter) in text.char_indices() {
            let (here, after) = text[at..].split_at(letter.len_utf8());
            let looks_escaped = letter == '%'
                && after
                    .get(..2)
                    .and_then(|digits| u8::from_str_radix(digits, 16).ok())
                    .is_some_and(|byte| !byte.is_ascii() || is_unsafe(byte.into()) || b"%._".contains(&byte));
            if is_unsafe(letter) || looks_escaped { escape(&mut name, here.as_bytes()) } else { name.push(letter) }
        }
        escape(&mut name, chunk.invalid());
    }
    // Windows drops trailing dots and spaces, so ".. " would be ".." there.
    if name.bytes().all(|byte| matches!(byte, b'.' | b' ')) { name.replace('.', "%2E") } else { name }
}

/// A relative path as a URL reference.
pub(crate) fn reference(path: &str) -> String {
    const RESERVED: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b':').add(b'<').add(b'>').add(b'?').add(b'\\');
    utf8_percent_encode(path, RESERVED).to_string()
}

/// Every URL of a Representation; a template counts as one, with its open fields marked.
pub(crate) fn marked_urls(representation: &Representation) -> Vec<Url> {
    let fixed = [representation.init(), representation.index(), representation.bitstream_switching()];
    let mut urls: Vec<_> = fixed.into_iter().flatten().map(|resource| resource.url).collect();
    let addressing = &representation.0.addressing;
    if let Media::Template(media) = &addressing.media {
        let index = match &addressing.index {
            Some(Reference::Template(index)) if index.varies() => Some(index),
            _ => None,
        };
        let (values, base) = (representation.values(0, 0), &representation.0.bases.first);
        let patterns = std::iter::once(media).chain(index).filter_map(|template| Pattern::new(template, &values, base));
        urls.extend(patterns.map(|pattern| pattern.url));
    } else {
        let resources =
            representation.segments().flat_map(|segment| std::iter::once(segment.resource).chain(segment.index));
        urls.extend(resources.map(|resource| resource.url));
        urls.dedup();
    }
    urls
}

/// Refuses an MPD in which two different URLs have one path.
pub(crate) fn check_distinct(mpd: &Mpd, path_of: &dyn Fn(&Url) -> String) -> Result<(), Error> {
    let mut seen = HashMap::from([(path_of(&mpd.url), mpd.url.clone())]);
    let identity = |url: &Url| {
        let parameters: BTreeSet<String> = parameters(url).map(safe_name).collect();
        (url[..url::Position::BeforePath].to_owned(), split(url), parameters)
    };
    let shown = |text: &str| text.replace(MARK, "*");
    for url in mpd.representations().flat_map(marked_urls) {
        let path = path_of(&url);
        let loses_a_field = path.matches(MARK).count() < url.as_str().matches(MARK).count();
        let first = seen.entry(path.clone()).or_insert_with(|| url.clone());
        if loses_a_field || (*first != url && identity(first) != identity(&url)) {
            let (first, second) = (shown(first.as_str()), shown(url.as_str()));
            return Err(Error::SamePath { first, second, path: shown(&path) });
        }
    }
    Ok(())
}
