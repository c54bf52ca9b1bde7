//! An engine's messages, from and to the other shards and to itself.

use super::Engine;
use crate::broker::{Delivery, Message, ShardId, Ticket};
use crate::connection::route_channel_changes;
use crate::session::Recipient;
use crate::shard::mesh::Link;
use crate::shard::network::Network;

impl Engine {
    pub(super) fn receive_mail(&mut self, network: &mut impl Network) {
        // The first link changes with the time, so that no peer is starved while overrun.
        let first = self.now().0 as usize;
        self.services.meter().ring_depth.set(self.links.iter().map(Link::waiting).sum());
        for offset in 0..self.links.len() {
            let index = (first + offset) % self.links.len();
            let peer = self.links[index].peer;
            let waiting = self.links[index].waiting();
            for _ in 0..waiting {
                if self.is_overrun() {
                    break;
                }
                if let Some(message) = self.links[index].receive() {
                    self.dispatch(peer, message);
                }
            }
            if waiting > 0 && self.links[index].peer_needs_room() {
                network.wake(peer);
            }
        }
    }

    pub(super) fn deliver_mail(&mut self, network: &mut impl Network) {
        let shard = self.services.broker.mailbox().shard();
        loop {
            while let Some(message) = self.services.broker.mailbox_mut().take(shard) {
                self.dispatch(shard, message);
            }
            let is_overrun = self.is_overrun();
            let mailbox = self.services.broker.mailbox_mut();
            for link in &mut self.links {
                if link.send(mailbox) {
                    network.wake(link.peer);
                }
            }
            if is_overrun || !mailbox.has_acknowledgements_due() {
                return;
            }
            mailbox.release_acknowledgements();
        }
    }

    fn dispatch(&mut self, from: ShardId, message: Message) {
        self.follow_reload();
        match self.services.broker.handle(from, message) {
            Some(Delivery::Answer(Ticket { connection: id, part }, answer)) => {
                self.with(id, |connection, services| {
                    connection.handle_answer(services, id, part as usize, answer)
                });
            }
            Some(Delivery::Opaque(payload)) => match self.services.receive_parcel(payload) {
                Some((Recipient::Connection(id), parcel)) => self
                    .with(id, |connection, services| {
                        connection.handle_parcel(services, id, parcel)
                    }),
                Some((Recipient::Opener(open), parcel)) => self.begin(|cx| open(cx, parcel)),
                None => {}
            },
            None => route_channel_changes(&mut self.services),
        }
    }
}
