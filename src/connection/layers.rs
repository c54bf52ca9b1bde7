//! What stands between a socket and HTTP: a PROXY header, TLS, and the client's address.

use std::net::IpAddr;

use crate::broker::Revision;
use crate::time::Moment;
use crate::wire::http::Request;
use crate::wire::tls::Tls;
use crate::wire::{proxy, tls};

/// How a connection came in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    pub is_tls: bool,
    /// Known only if some setting needs it.
    pub peer: Option<IpAddr>,
}

/// It is absent from a plain connection whose address does not matter.
pub struct SocketLayers {
    pub tls: Option<Box<Tls>>,
    pub client: Option<IpAddr>,
    /// The client is a trusted proxy, so each request says whom it is for.
    is_forwarder: bool,
    /// The start of a PROXY header.
    header: Option<Vec<u8>>,
    awaits_handshake: bool,
    counted: Option<IpAddr>,
    /// When the client began the header, handshake or record that it has yet to finish.
    pub incomplete_since: Option<Moment>,
}

impl SocketLayers {
    pub fn new(Arrival { is_tls, peer }: Arrival, revision: &Revision) -> Option<Box<Self>> {
        let proxy = &revision.settings.proxy;
        let client = peer.map(|peer| peer.to_canonical());
        let is_forwarder = client.is_some_and(|peer| proxy.trusted.contains(peer));
        let header = (is_forwarder && proxy.protocol).then(Vec::new);
        (is_tls || peer.is_some()).then(|| {
            Box::new(Self {
                tls: None,
                client,
                is_forwarder,
                header,
                awaits_handshake: is_tls,
                counted: None,
                incomplete_since: None,
            })
        })
    }

    pub fn is_transparent(&self) -> bool {
        self.tls.is_none() && self.header.is_none() && !self.awaits_handshake
    }

    /// The memory that half-received and unsent bytes hold.
    pub fn capacity(&self) -> usize {
        self.header.as_ref().map_or(0, Vec::capacity) + self.tls.as_deref().map_or(0, Tls::capacity)
    }

    /// Follows each piece of input. Only a complete record restarts the time.
    pub fn note_progress(&mut self, has_plaintext: bool, now: Moment) {
        let is_incomplete =
            self.header.is_some() || self.tls.as_deref().is_some_and(Tls::is_incomplete);
        let since = self.incomplete_since.filter(|_| !has_plaintext).unwrap_or(now);
        self.incomplete_since = is_incomplete.then_some(since);
    }

    /// Appends the HTTP in `input` to `plaintext`, but leaves the work of a handshake for later.
    /// An error is to be answered without TLS.
    pub fn receive(
        &mut self,
        input: &[u8],
        plaintext: &mut Vec<u8>,
        revision: &Revision,
    ) -> Result<(), String> {
        if let Some(mut header) = self.header.take() {
            header.extend_from_slice(input);
            let Some((length, client)) =
                proxy::parse(&header).map_err(|error| error.to_string())?
            else {
                self.header = Some(header);
                return Ok(());
            };
            if let Some(client) = client.map(|client| client.to_canonical()) {
                self.client = Some(client);
                self.is_forwarder = revision.settings.proxy.trusted.contains(client);
            }
            return self.receive(&header[length..], plaintext, revision);
        }
        if self.awaits_handshake && !input.is_empty() {
            self.awaits_handshake = false;
            let config = revision.tls.clone().filter(|_| input[0] == tls::HANDSHAKE);
            self.tls = Some(Box::new(
                config.and_then(Tls::new).ok_or("this port speaks TLS; use https:// or wss://")?,
            ));
        }
        match &mut self.tls {
            Some(tls) => {
                tls.push(input);
                if !tls.is_handshaking() {
                    tls.process(plaintext);
                }
            }
            None => plaintext.extend_from_slice(input),
        }
        Ok(())
    }

    /// Takes the last address in `X-Forwarded-For` that is not a trusted proxy's.
    pub fn note_request(&mut self, request: &Request, revision: &Revision) {
        if self.is_forwarder {
            let hops: Vec<_> = request.header_list("x-forwarded-for").collect();
            let address = |hop: &&[u8]| {
                let text = str::from_utf8(hop).ok()?;
                let address = text
                    .parse()
                    .ok()
                    .or_else(|| Some(text.parse::<std::net::SocketAddr>().ok()?.ip()));
                address.map(|address: IpAddr| address.to_canonical())
            };
            self.client = hops
                .iter()
                .rev()
                .map_while(address)
                .find(|hop| !revision.settings.proxy.trusted.contains(*hop));
        }
    }

    /// Whether the client is within the limit by address. It counts until [`Self::release`].
    pub fn count(&mut self, revision: &Revision) -> bool {
        let client =
            self.client.filter(|client| !revision.settings.proxy.trusted.contains(*client));
        if client != self.counted {
            self.release(revision);
            if let Some((client, limit)) =
                client.zip(revision.settings.limits.connections_per_address)
            {
                self.counted =
                    revision.node.health.addresses.enter(client, limit.0).then_some(client);
                return self.counted.is_some();
            }
        }
        true
    }

    pub fn release(&mut self, revision: &Revision) {
        self.counted.take().inspect(|&client| revision.node.health.addresses.leave(client));
    }
}
