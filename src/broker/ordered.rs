//! A reader whose whole position is one stamp, for protocols that have room for no more.
//!
//! Stamp 10 of one channel may arrive while 9 of another is still in a ring, and "resume after 10"
//! would then lose 9. So with several channels this reads only as far as every owner has
//! confirmed, in stamp order.

use super::{Broker, Budget, ConnectionId, Feeds, Reader, Run, Stamp};

pub struct OrderedReader {
    pub reader: Reader,
    /// With several channels: everything up to here has been read.
    position: Stamp,
    /// Reading waits for a round of the watermark that begins after this many.
    awaited_round: Option<u32>,
}

impl OrderedReader {
    pub fn new(reader: Reader, broker: &Broker) -> Self {
        let mut ordered = Self { reader, position: Stamp::ZERO, awaited_round: None };
        if ordered.has_several() {
            ordered.refresh(broker);
        }
        ordered
    }

    /// Makes the next read reach the present.
    pub fn refresh(&mut self, broker: &Broker) {
        self.awaited_round = Some(broker.watermark.rounds_begun);
    }

    /// Like [`Reader::prepare`].
    pub fn prepare(&mut self, broker: &mut Broker, connection: ConnectionId) -> bool {
        self.awaited_round.take_if(|round| broker.watermark.has_passed(*round));
        if self.awaited_round.is_some() {
            broker.await_watermark(connection);
        }
        self.reader.prepare(broker) && self.awaited_round.is_none()
    }

    pub fn next_run<'a>(
        &mut self,
        feeds: &'a Feeds,
        settled: Stamp,
        budget: &mut Budget,
    ) -> Option<Run<'a>> {
        let limit = if self.has_several() { settled } else { Stamp::MAX };
        let run = self.reader.next_run_through(feeds, limit, budget);
        match &run {
            Some(run) => self.position = self.position.max(run.last()),
            None if !budget.is_spent() => self.position = self.position.max(settled),
            None => {}
        }
        run
    }

    /// To be called after reading. Has the connection visited again for what was held back.
    pub fn pause(&mut self, broker: &mut Broker, connection: ConnectionId) {
        if self.has_several() && self.reader.has_unread(&broker.feeds) {
            broker.await_watermark(connection);
        }
    }

    /// Where to resume. It is only meaningful after [`Self::next_run`].
    pub fn position(&mut self, broker: &Broker) -> Stamp {
        self.reader.catch_up(broker);
        let lowest =
            self.reader.subscriptions().iter().map(|subscription| subscription.position).min();
        if self.has_several() {
            self.position.max(lowest.unwrap_or_default())
        } else {
            lowest.unwrap_or(self.position)
        }
    }

    fn has_several(&self) -> bool {
        self.reader.subscriptions().len() > 1
    }
}
