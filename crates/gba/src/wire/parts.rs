//! LTKMs in the issuer's reply: the whole body, or parts of a multipart one (RFC 2046, 5.1).

use super::digest::split_value;

/// The content type of an LTKM.
pub const LTKM_TYPE: &str = "application/vnd.oma.bcast.ltkm";
/// The most LTKMs in one reply.
pub const MAX_LTKMS: usize = 1024;

fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}

/// The content type and the body of a reply with these LTKMs.
pub fn emit(ltkms: &[Vec<u8>]) -> (String, Vec<u8>) {
    let unused = |boundary: &String| ltkms.iter().all(|ltkm| find(ltkm, boundary.as_bytes()).is_none());
    let boundary = (0..u64::MAX).map(|number| format!("ltkm-boundary-{number}")).find(unused).unwrap_or_default();
    let mut body = Vec::new();
    for ltkm in ltkms {
        body.extend(
            format!("--{boundary}\r\nContent-Type: {LTKM_TYPE}\r\n\r\n")
                .bytes()
                .chain(ltkm.iter().copied())
                .chain(*b"\r\n"),
        );
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    (format!("multipart/mixed; boundary={boundary}"), body)
}

/// The LTKMs in a reply, raw or in base64. Content of other types is passed over. An error says what is wrong.
pub fn parse(content_type: &str, body: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let is = |content_type: &str, wanted| content_type.trim_start().to_ascii_lowercase().starts_with(wanted);
    let decoded =
        |content| bcast_text::binary(content).map(Vec::from).map_err(|_| "an LTKM in it is neither binary nor base64");
    if !is(content_type, "multipart/") {
        return is(content_type, LTKM_TYPE).then(|| decoded(body)).into_iter().collect();
    }
    let value = content_type.to_ascii_lowercase().find("boundary=").and_then(|at| split_value(&content_type[at + 9..]));
    let boundary = value.map(|value| value.0).filter(|boundary| (1..=70).contains(&boundary.len()));
    let delimiter = format!("\r\n--{}", boundary.ok_or("it is multipart without a boundary")?).into_bytes();

    const CUT_OFF: &str = "its multipart body is cut off";
    let mut rest = &body[find(body, &delimiter[2..]).ok_or(CUT_OFF)? + delimiter.len() - 2..];
    let mut ltkms = Vec::new();
    while !rest.starts_with(b"--") {
        let (part, after) = rest.split_at(find(rest, &delimiter).ok_or(CUT_OFF)?);
        rest = &after[delimiter.len()..];
        let Some(end) = find(part, b"\r\n\r\n") else { continue };
        let headers = String::from_utf8_lossy(&part[..end]);
        if headers
            .lines()
            .filter_map(|line| line.split_once(':'))
            .any(|(name, value)| is(name, "content-type") && is(value, LTKM_TYPE))
        {
            ltkms.push(decoded(&part[end + 4..])?);
        }
        if ltkms.len() > MAX_LTKMS {
            return Err("it has more than 1024 LTKMs");
        }
    }
    Ok(ltkms)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ltkms_are_picked_from_among_other_parts() {
        let body = b"preamble\r\n--a b\r\nContent-Type: text/xml\r\n\r\n<ok/>\r\n\
            --a b\r\ncontent-type: Application/vnd.oma.bcast.ltkm\r\n\r\n\x01\x00\x15\x80\r\n\r\n\
            --a b\r\nContent-Type: application/vnd.oma.bcast.ltkm\r\nContent-Transfer-Encoding: base64\r\n\r\nAQAVgA==\r\n--a b--";
        let kind = "Multipart/Mixed; Boundary=\"a b\"; charset=x";
        assert_eq!(parse(kind, body).unwrap(), [&b"\x01\x00\x15\x80\r\n"[..], b"\x01\x00\x15\x80"]);
        for length in 0..body.len() {
            assert!(parse(kind, &body[..length]).is_err());
        }
        assert_eq!(parse(LTKM_TYPE, b"\x01\x00\x15\x80").unwrap(), [b"\x01\x00\x15\x80"]);
        assert!(parse("text/plain", b"registered").unwrap().is_empty());
    }

    #[test]
    fn a_reply_may_have_1024_ltkms_and_no_more() {
        for (count, accepted) in [(MAX_LTKMS, true), (MAX_LTKMS + 1, false)] {
            let ltkms = vec![b"\x01\x00\x15\x80\r\n--ltkm-boundary-0--".to_vec(); count];
            let (kind, body) = emit(&ltkms);
            assert_eq!(parse(&kind, &body).ok(), accepted.then_some(ltkms));
        }
    }
}
