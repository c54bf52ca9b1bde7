//! Questions that change nothing.

use super::table::Channels;
use crate::broker::channel::{Channel, is_internal};
use crate::broker::request::{Aspect, Detail, Subject, Survey};
use crate::broker::stamp::Stamp;

impl Channels {
    pub fn inspect(&mut self, channel: &Channel, aspect: Aspect) -> Detail {
        let mut detail = Detail::default();
        let Some(id) = self.find(channel) else { return detail };
        let owned = &mut self.table[id];
        match aspect {
            Aspect::Summary => {
                detail.summaries.push(owned.summary(&self.revision.node));
                detail.retained = owned.retained.as_deref().cloned();
            }
            Aspect::Members => detail.members = Some(owned.member_snapshot()),
            Aspect::Position => {}
            Aspect::History { pivot, count } => {
                let events = owned.log.around(pivot, count);
                detail.events = events.map(|event| (channel.name.clone(), event.clone())).collect();
            }
        }
        detail
    }

    pub fn exists(&self, channel: &Channel) -> bool {
        let owned = self.find(channel).map(|id| &self.table[id]);
        owned.is_some_and(|owned| {
            owned.summary(&self.revision.node).exists() || owned.retained.is_some()
        })
    }

    pub fn survey(&self, Survey { app, subject }: &Survey) -> Detail {
        let mut detail = Detail::default();
        let channels = self
            .table
            .values()
            .filter(|owned| owned.channel.app == *app && !is_internal(&owned.channel.name));
        match *subject {
            Subject::Channels { ref prefix } => {
                let matching = channels.filter(|owned| owned.channel.name.starts_with(&**prefix));
                detail.summaries = matching.map(|it| it.summary(&self.revision.node)).collect();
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
