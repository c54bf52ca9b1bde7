//! The PROXY protocol's header, versions 1 and 2.

use std::net::IpAddr;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_BYTES: usize = 107;
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("this proxy must begin with a PROXY protocol header")]
pub struct Malformed;

/// The header's length and the client, if it names one; `None` if it is not all there yet.
pub fn parse(input: &[u8]) -> Result<Option<(usize, Option<IpAddr>)>, Malformed> {
    if let Some(rest) = input.strip_prefix(V2_START) {
        let [command @ (0x20 | 0x21), family, high, low, ref rest @ ..] = *rest else {
            return if rest.len() < 4 { Ok(None) } else { Err(Malformed) };
        };
        let Some(body) = rest.get(..u16::from_be_bytes([high, low]).into()) else {
            return Ok(None);
        };
        let client = match (command, family >> 4) {
            (0x21, 1) => Some(IpAddr::from(*body.first_chunk::<4>().ok_or(Malformed)?)),
            (0x21, 2) => Some(IpAddr::from(*body.first_chunk::<16>().ok_or(Malformed)?)),
            _ => None,
        };
        return Ok(Some((V2_START.len() + 4 + body.len(), client)));
    }
    if !input.starts_with(V1_START) {
        return if V1_START.starts_with(input) || V2_START.starts_with(input) {
            Ok(None)
        } else {
            Err(Malformed)
        };
    }
    let Some(end) = memchr::memmem::find(&input[..input.len().min(V1_MAX_BYTES)], b"\r\n") else {
        return if input.len() < V1_MAX_BYTES { Ok(None) } else { Err(Malformed) };
    };
    let mut words = str::from_utf8(&input[V1_START.len()..end]).map_err(|_| Malformed)?.split(' ');
    match (words.next(), words.next().map(str::parse)) {
        (Some("UNKNOWN"), _) => Ok(Some((end + 2, None))),
        (Some("TCP4" | "TCP6"), Some(Ok(client))) => Ok(Some((end + 2, Some(client)))),
        _ => Err(Malformed),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_are_read_however_they_are_split() {
        let binary = [V2_START, b"\x21\x11\0\x0c\xc0\0\x02\x01\x7f\0\0\x01\0\x01\0\x02"].concat();
        for (header, client) in [
            (&b"PROXY TCP6 2001:db8::1 ::1 1 2\r\n"[..], Some("2001:db8::1")),
            (b"PROXY UNKNOWN\r\n", None),
            (&binary, Some("192.0.2.1")),
            (&[V2_START, b"\x20\0\0\0"].concat(), None),
        ] {
            (0..header.len()).for_each(|length| assert_eq!(parse(&header[..length]), Ok(None)));
            assert_eq!(
                parse(&[header, b"GET"].concat()),
                Ok(Some((header.len(), client.map(|text| text.parse().unwrap()))))
            );
        }
        assert_eq!([parse(b"GET /"), parse(b"PROXY TCP4 x\r\n")], [Err(Malformed), Err(Malformed)]);
    }
}
