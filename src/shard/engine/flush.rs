//! The writes at the end of a turn.

use super::Engine;
use crate::broker::ConnectionId;
use crate::shard::network::Network;

impl Engine {
    /// Writes to each socket that has output, until that is gone or the socket is full.
    pub(super) fn flush(&mut self, network: &mut impl Network) {
        let mut flushed = std::mem::take(&mut self.to_write);
        let mut batch = std::mem::take(&mut self.writing);
        batch.extend(flushed.iter().filter(|&&id| self.connections.contains_key(id)));
        // TLS encrypts only a part at a time, so its connections may need several rounds.
        while !batch.is_empty() {
            self.write_round(&mut batch, network);
        }
        self.writing = batch;
        for &id in &flushed {
            if let Some(entry) = self.connections.get_mut(id) {
                entry.is_queued_to_write = false;
                self.with(id, |connection, services| connection.settle(services, id));
            }
        }
        self.services.buffers.end_flush();
        if self.to_write.is_empty() {
            flushed.clear();
            self.to_write = flushed;
        }
    }

    /// Writes once to each socket, and leaves those in `batch` that can go on.
    fn write_round(&mut self, batch: &mut Vec<ConnectionId>, network: &mut impl Network) {
        for &id in batch.iter() {
            self.connections[id].connection.seal_output(&mut self.services.buffers);
        }
        let writes = batch.iter().map(|&id| {
            let entry = &self.connections[id];
            let socket = entry.socket.expect("only a connection with a socket is queued to write");
            (socket, entry.connection.output(&self.services.buffers))
        });
        let mut sent = std::mem::take(&mut self.sent);
        network.send(writes, &mut sent);

        let mut results = sent.drain(..);
        batch.retain(|&id| {
            let Some(Ok(count)) = results.next() else {
                self.remove(id);
                return false;
            };
            let connection = &mut self.connections[id].connection;
            connection.handle_sent(&mut self.services, count);
            connection.has_output() && !connection.is_blocked()
        });
        drop(results);
        self.sent = sent;
    }
}
