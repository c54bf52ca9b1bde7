//! Questions that change nothing.

use super::{Owned, Owner};
use crate::broker::channel::{Channel, is_internal};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Message, ShardId, Ticket};
use crate::broker::request::{Aspect, Detail, Reply, Subject, Summary, Survey};
use crate::broker::stamp::Stamp;

impl Owner {
    pub(super) fn inspect(&mut self, channel: &Channel, aspect: Aspect) -> Detail {
        let mut detail = Detail::default();
        let Some(id) = self.channels.find(channel.app, &channel.name) else { return detail };
        let owned = &mut self.channels[id];
        match aspect {
            Aspect::Summary => {
                detail.summaries.push(owned.summary());
                detail.retained = owned.retained.as_deref().cloned();
            }
            Aspect::Members => detail.members = Some(owned.member_snapshot()),
            Aspect::History { pivot, count } => {
                let events = owned.log.around(pivot, count);
                detail.events = events.map(|event| (channel.name.clone(), event.clone())).collect();
            }
        }
        detail
    }

    pub(super) fn exists(&self, channel: &Channel) -> bool {
        let owned = self.channels.find(channel.app, &channel.name).map(|id| &self.channels[id]);
        owned.is_some_and(|owned| owned.summary().exists() || owned.retained.is_some())
    }

    /// A backend knows all channels, so the asker's own shard asks it and the others add nothing.
    pub fn answer_survey(
        &mut self,
        from: ShardId,
        ticket: Ticket,
        survey: Survey,
        mailbox: &mut Mailbox,
    ) {
        if self.mirror.is_some() && from == self.shard {
            return self.forward_survey(from, ticket, survey);
        }
        let detail = self.mirror.is_none().then(|| Box::new(self.survey(&survey)));
        mailbox.send(
            from,
            Message::Answer { ticket, answer: Ok(Reply { detail, ..Reply::default() }) },
        );
    }

    fn survey(&self, Survey { app, subject }: &Survey) -> Detail {
        let mut detail = Detail::default();
        let channels = self
            .channels
            .values()
            .filter(|owned| owned.channel.app == *app && !is_internal(&owned.channel.name));
        match *subject {
            Subject::Channels { ref prefix } => {
                let matching = channels.filter(|owned| owned.channel.name.starts_with(&**prefix));
                detail.summaries = matching.map(Owned::summary).collect();
            }
            Subject::RecentEvents { count } => {
                let mut logs: Vec<_> =
                    channels.map(|owned| (owned.log.newest_message(), owned)).collect();
                if logs.len() > count {
                    logs.select_nth_unstable_by_key(count, |(newest, _)| {
                        std::cmp::Reverse(*newest)
                    });
                }
                for (_, owned) in logs.iter().take(count) {
                    let events = owned.log.around(Stamp::MAX, count);
                    detail.events.extend(events.map(|e| (owned.channel.name.clone(), e.clone())));
                }
            }
        }
        detail
    }
}

impl Owned {
    fn summary(&self) -> Summary {
        Summary {
            name: self.channel.name.clone(),
            subscribers: self.subscriber_count(),
            users: self.user_count() as u32,
            published: self.log.serial,
            stored: self.log.len() as u32,
        }
    }
}
