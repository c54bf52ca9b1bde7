//! Reading what the broker sends, and counting the events in it.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::time::Duration;

use memchr::memmem;
use rustix::event::{Timespec, epoll};

use super::{DIGITS, Load, MARK, UnderWay};
use crate::cli::bench::arguments::Transport;

const MAX_SAMPLES: usize = 1 << 20;
const MAX_EPOLL_EVENTS: usize = 512;
/// The status code has this place in `HTTP/1.1 200 OK`.
const STATUS: Range<usize> = 9..12;
const HEAD_END: &[u8] = b"\r\n\r\n";

impl Load<'_> {
    pub(super) fn receive(&mut self, wait: Duration) -> io::Result<()> {
        let mut events = Vec::with_capacity(MAX_EPOLL_EVENTS);
        let timeout = Timespec::try_from(wait).map_err(io::Error::other)?;
        match epoll::wait(&self.epoll, rustix::buffer::spare_capacity(&mut events), Some(&timeout))
        {
            Err(rustix::io::Errno::INTR) | Ok(_) => {}
            Err(error) => return Err(error.into()),
        }
        for event in events {
            self.read(event.data.u64() as usize)?;
        }
        Ok(())
    }

    fn read(&mut self, index: usize) -> io::Result<()> {
        let peer = &mut self.peers[index];
        let is_subscriber = index < self.arguments.subscribers as usize;
        let count = peer.socket.read(&mut self.buffer)?;
        let mut input = std::mem::take(&mut peer.unread);
        input.extend_from_slice(&self.buffer[..count]);
        if count == 0 {
            return Err(refused("the broker closed a connection", &input));
        }
        let used = if is_subscriber && self.arguments.transport != Transport::Poll {
            self.take_stream(index, &input)?
        } else {
            self.take_response(index, &input, is_subscriber)?
        };
        input.drain(..used);
        self.peers[index].unread = input;
        Ok(())
    }

    fn take_stream(&mut self, index: usize, input: &[u8]) -> io::Result<usize> {
        if !self.peers[index].is_ready {
            // A stream begins with status 200, and a WebSocket with 101.
            if input.get(STATUS.start).is_some_and(|digit| !b"12".contains(digit)) {
                return Err(refused("a subscription was refused", input));
            }
            if memmem::find(input, b"parkd:ready").is_none() {
                return Ok(0);
            }
            self.note_ready(index);
        }
        self.take_events(index, input);
        // The input may end in the middle of a mark, so its last bytes are kept.
        Ok(input.len().saturating_sub(MARK.len() + DIGITS - 1))
    }

    fn take_response(&mut self, index: usize, input: &[u8], is_poll: bool) -> io::Result<usize> {
        let Some(head_length) = memmem::find(input, HEAD_END).map(|at| at + HEAD_END.len()) else {
            return Ok(0);
        };
        let head = String::from_utf8_lossy(&input[..head_length]);
        let header = |name: &str| {
            head.lines()
                .filter_map(|line| line.split_once(": "))
                .find(|(found, _)| found.eq_ignore_ascii_case(name))
                .map(|(_, value)| value)
        };
        let length =
            head_length + header("content-length").and_then(|text| text.parse().ok()).unwrap_or(0);
        if input.len() < length {
            return Ok(0);
        }
        if head.get(STATUS) != Some("200") {
            return Err(refused("a request was refused", input));
        }
        if is_poll {
            self.note_ready(index);
            self.take_events(index, &input[head_length..length]);
            let etag = header("etag").unwrap_or_default();
            let cursor = etag.trim_start_matches("W/").trim_matches('"');
            self.subscribe(index, &format!("&cursor={cursor}"))?;
        } else {
            self.idle_publishers.push(index);
        }
        Ok(length)
    }

    fn note_ready(&mut self, index: usize) {
        let peer = &mut self.peers[index];
        if !peer.is_ready {
            peer.is_ready = true;
            self.unready -= 1;
        }
    }

    fn take_events(&mut self, index: usize, input: &[u8]) {
        let digits = memchr::memchr_iter(b'@', input)
            .filter_map(|at| input[at..].strip_prefix(MARK.as_bytes())?.get(..DIGITS));
        for number in digits.filter_map(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
            self.peers[index].got.add(number);
            self.outcome.delivered += 1;
            let Some(UnderWay { sent, waiting }) = self.under_way.get_mut(&number) else {
                continue;
            };
            // Ever sparser samples keep the memory bounded, however long the run.
            let samples = &mut self.outcome.latencies;
            let delivered = self.outcome.delivered;
            if delivered.is_multiple_of(delivered / MAX_SAMPLES as u64 + 1) {
                samples.push(sent.elapsed());
            }
            *waiting -= 1;
            if *waiting == 0 {
                self.under_way.remove(&number);
            }
        }
    }
}

fn refused(what: &str, input: &[u8]) -> io::Error {
    let text = String::from_utf8_lossy(input);
    io::Error::new(
        ErrorKind::ConnectionRefused,
        format!("{what}: {}", text.rsplit("\r\n\r\n").next().unwrap_or_default().escape_debug()),
    )
}
