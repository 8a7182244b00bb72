//! What an MPD may ask of us, beyond the limits of the XML reader.

/// Representations in one MPD, over all its Periods.
pub const MAX_REPRESENTATIONS: usize = 100_000;
/// Base URLs kept for one Representation. Further alternatives are dropped.
pub const MAX_BASE_URLS: usize = 16;
/// Bytes in a URL, a URL template or an identifier.
pub const MAX_URL_LENGTH: usize = 16 * 1024;
/// Bytes of URL that one MPD may come to once base URLs, templates and lists are handed down to its Representations.
pub const MAX_INHERITED_BYTES: usize = 128 << 20;
/// Digits that a template's format tag may ask for.
pub const MAX_TEMPLATE_WIDTH: usize = 64;
/// Variables in one URL template.
pub const MAX_TEMPLATE_VARIABLES: usize = 16;
/// Protection and authentication descriptors on one element.
pub const MAX_DESCRIPTORS: usize = 64;
