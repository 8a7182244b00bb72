//! The messages of bootstrapping and subscription, for both ends.

/// Whether `name` can stand as an issuer's or a BSF's name: a host name or an IP address.
pub fn is_host_name(name: &str) -> bool {
    (1..=253).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:".contains(&byte))
}
