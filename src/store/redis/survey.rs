//! Questions about all of an app's channels, which take a scan of the keys.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use redis::cmd;

use super::call::Work;
use super::context::{Context, Target, unavailable};
use super::keys::Keys;
use crate::broker::channel::is_internal;
use crate::broker::{
    Answer, Aspect, Channel, Detail, Reply, Request, RequestError, Stamp, Subject, Survey,
};

const MAX_CHANNELS: usize = 100_000;
const AT_ONCE: usize = 256;

pub async fn gather(cx: &Context, Survey { app, subject }: Survey) -> Answer {
    let revision = cx.shards.revision();
    let prefix = if let Subject::Channels { prefix } = &subject { prefix } else { "" };
    let labels = scan(cx, &cx.keys.channels_pattern(&revision.apps[app], prefix)).await?;
    let channels = labels.iter().filter_map(|label| Keys::channel_of(label, &revision));
    let mut channels: Vec<_> = channels.filter(|channel| !is_internal(&channel.name)).collect();
    let mut replies = inspect(cx, &channels, Aspect::Summary).await?;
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
        replies = inspect(cx, &channels, Aspect::History { pivot: Stamp::MAX, count }).await?;
    }
    let mut all = Detail::default();
    for detail in replies.iter_mut().map(Reply::take_detail) {
        all.summaries.extend(detail.summaries);
        all.events.extend(detail.events);
    }
    Ok(Reply::with_detail(Stamp::ZERO, all))
}

async fn scan(cx: &Context, pattern: &str) -> Result<BTreeSet<String>, RequestError> {
    let mut labels = BTreeSet::new();
    for master in cx.masters().await? {
        let mut cursor = 0u64;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(2000);
            let page = cx.on_server(Target::Master(master.clone()), scan).await;
            let (next, found): (u64, Vec<String>) = page.map_err(|_| unavailable())?;
            labels.extend(found.iter().filter_map(|key| cx.keys.label_in(key)).map(String::from));
            if labels.len() > MAX_CHANNELS {
                let text = format!("more than {MAX_CHANNELS} channels match");
                return Err(RequestError::Unavailable(text.into()));
            }
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }
    Ok(labels)
}

async fn inspect(
    cx: &Context,
    channels: &[Channel],
    aspect: Aspect,
) -> Result<Vec<Reply>, RequestError> {
    let one =
        |channel: &Channel| cx.on_channel(Work::Request(Request::Inspect(channel.clone(), aspect)));
    let mut replies = Vec::new();
    for some in channels.chunks(AT_ONCE) {
        replies.extend(try_join_all(some.iter().map(one)).await?);
    }
    Ok(replies)
}
