//! The PROXY protocol's header, versions 1 and 2.

use std::net::IpAddr;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_BYTES: usize = 107;
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// The command, the family and two bytes of length follow the start.
const V2_FIXED_BYTES: usize = 4;
// A command's byte has the version in its upper half.
const V2_LOCAL: u8 = 0x20;
const V2_PROXY: u8 = 0x21;
// The address family is the upper half of its byte.
const V2_IPV4: u8 = 1;
const V2_IPV6: u8 = 2;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("this proxy must begin with a PROXY protocol header")]
pub struct Malformed;

/// Returns the header's length and the client that it names, or `None` if it is not all there yet.
pub fn parse(input: &[u8]) -> Result<Option<(usize, Option<IpAddr>)>, Malformed> {
    if let Some(rest) = input.strip_prefix(V2_START) {
        let [command @ (V2_LOCAL | V2_PROXY), family, high, low, ref rest @ ..] = *rest else {
            return if rest.len() < V2_FIXED_BYTES { Ok(None) } else { Err(Malformed) };
        };
        let Some(body) = rest.get(..u16::from_be_bytes([high, low]).into()) else {
            return Ok(None);
        };
        let client = match (command, family >> 4) {
            (V2_PROXY, V2_IPV4) => Some(IpAddr::from(*body.first_chunk::<4>().ok_or(Malformed)?)),
            (V2_PROXY, V2_IPV6) => Some(IpAddr::from(*body.first_chunk::<16>().ok_or(Malformed)?)),
            _ => None,
        };
        return Ok(Some((V2_START.len() + V2_FIXED_BYTES + body.len(), client)));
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
    let length = end + "\r\n".len();
    match (words.next(), words.next().map(str::parse)) {
        (Some("UNKNOWN"), _) => Ok(Some((length, None))),
        (Some("TCP4" | "TCP6"), Some(Ok(client))) => Ok(Some((length, Some(client)))),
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
            for length in 0..header.len() {
                assert_eq!(parse(&header[..length]), Ok(None));
            }
            assert_eq!(
                parse(&[header, b"GET"].concat()),
                Ok(Some((header.len(), client.map(|text| text.parse().unwrap()))))
            );
        }
        assert_eq!([parse(b"GET /"), parse(b"PROXY TCP4 x\r\n")], [Err(Malformed), Err(Malformed)]);
    }
}
