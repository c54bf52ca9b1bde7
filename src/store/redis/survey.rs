//! Questions about all of an app's channels, which take a scan of the keys.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use redis::cmd;

use super::call::Scripts;
use super::keys::Keys;
use super::{Error, unavailable};
use crate::broker::channel::is_internal;
use crate::broker::{
    Answer, Asker, Aspect, Channel, Detail, Reply, Report, Request, RequestError, Stamp, Subject,
    Survey,
};

const MAX_CHANNELS: usize = 100_000;
const AT_ONCE: usize = 256;

/// Reports when dropped, so that a survey is answered also if its session ends first.
struct Pending(Scripts, Asker, Option<Answer>);

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.node.report(
            self.1.via,
            Report::Answer(self.1, self.2.take().unwrap_or(Err(unavailable()))),
        );
    }
}

pub fn answer(
    scripts: Scripts,
    asker: Asker,
    survey: Survey,
) -> impl Future<Output = Result<(), Error>> {
    let pending = Pending(scripts, asker, None);
    async move {
        let mut pending = pending;
        pending.2 = Some(gather(&pending.0, survey).await?);
        Ok(())
    }
}

async fn gather(scripts: &Scripts, Survey { app, subject }: Survey) -> Result<Answer, Error> {
    let revision = scripts.node.revision();
    let keys = &scripts.node.keys;
    let prefix = if let Subject::Channels { prefix } = &subject { prefix } else { "" };
    let pattern = keys.logs_pattern(&revision.apps[app], prefix);
    let mut labels = BTreeSet::new();
    for server in &scripts.servers.all {
        let mut cursor = 0u64;
        loop {
            let scan =
                cmd("SCAN").arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(2000).clone();
            let (next, found): (u64, Vec<String>) =
                scan.query_async(&mut server.connection.clone()).await?;
            labels.extend(found.iter().filter_map(|key| keys.label_in(key)).map(String::from));
            if labels.len() > MAX_CHANNELS {
                return Ok(Err(RequestError::Unavailable(
                    format!("more than {MAX_CHANNELS} channels match").into(),
                )));
            }
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }
    let channels = labels.iter().filter_map(|label| Keys::channel_of(label, &revision));
    let mut channels: Vec<_> = channels.filter(|channel| !is_internal(&channel.name)).collect();
    let mut replies = inspect(scripts, &channels, Aspect::Summary).await?;
    if let Subject::RecentEvents { count } = subject {
        let holds_events = |reply: &Reply| {
            reply
                .detail
                .iter()
                .flat_map(|detail| &detail.summaries)
                .any(|summary| summary.stored > 0)
        };
        let mut by_age: Vec<_> =
            replies.iter().zip(channels).filter(|(reply, _)| holds_events(reply)).collect();
        by_age.sort_unstable_by_key(|(reply, _)| std::cmp::Reverse(reply.stamp));
        channels = by_age.into_iter().take(count).map(|(_, channel)| channel).collect();
        replies = inspect(scripts, &channels, Aspect::History { pivot: Stamp::MAX, count }).await?;
    }
    let mut all = Detail::default();
    for detail in replies.iter_mut().map(Reply::take_detail) {
        all.summaries.extend(detail.summaries);
        all.events.extend(detail.events);
    }
    Ok(Ok(Reply { stamp: Stamp::ZERO, detail: Some(Box::new(all)) }))
}

async fn inspect(
    scripts: &Scripts,
    channels: &[Channel],
    aspect: Aspect,
) -> Result<Vec<Reply>, Error> {
    let one = async |channel: &Channel| -> Result<Reply, Error> {
        let request = Request::Inspect(channel.clone(), aspect);
        Ok(scripts.run(channel, scripts.request(&request)).await?.into_answer(&request)??)
    };
    let mut replies = Vec::new();
    for some in channels.chunks(AT_ONCE) {
        replies.extend(try_join_all(some.iter().map(one)).await?);
    }
    Ok(replies)
}
