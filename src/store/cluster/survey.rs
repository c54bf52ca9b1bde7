//! Questions about all of an app's channels, once a backend has listed those.

use futures_util::future::try_join_all;

use crate::broker::channel::is_internal;
use crate::broker::{
    Answer, Aspect, Channel, Detail, Reply, Request, RequestError, Stamp, Subject,
};

/// Each one lists all that the backend holds.
const MAX_SURVEYS: usize = 32;
const MAX_CHANNELS: usize = 100_000;
const AT_ONCE: usize = 256;

pub fn check_running(surveys: usize) -> Result<(), RequestError> {
    if surveys >= MAX_SURVEYS {
        return Err(RequestError::Unavailable("too many lists of channels are being made".into()));
    }
    Ok(())
}

pub fn check_matching(channels: usize) -> Result<(), RequestError> {
    if channels > MAX_CHANNELS {
        let text = format!("more than {MAX_CHANNELS} channels match");
        return Err(RequestError::Unavailable(text.into()));
    }
    Ok(())
}

pub fn name_prefix(subject: &Subject) -> &str {
    if let Subject::Channels { prefix } = subject { prefix } else { "" }
}

pub async fn answer(
    channels: impl Iterator<Item = Channel>,
    subject: &Subject,
    ask: impl AsyncFn(Request) -> Answer,
) -> Answer {
    let mut channels: Vec<_> = channels.filter(|channel| !is_internal(&channel.name)).collect();
    let mut replies = inspect(&channels, Aspect::Summary, &ask).await?;
    if let Subject::RecentEvents { count } = *subject {
        let holds_events = |reply: &Reply| {
            let mut summaries = reply.detail.iter().flat_map(|detail| &detail.summaries);
            summaries.any(|summary| summary.stored > 0)
        };
        let mut by_age: Vec<_> =
            replies.iter().zip(channels).filter(|(reply, _)| holds_events(reply)).collect();
        by_age.sort_unstable_by_key(|(reply, _)| std::cmp::Reverse(reply.stamp));
        channels = by_age.into_iter().take(count).map(|(_, channel)| channel).collect();
        replies = inspect(&channels, Aspect::History { pivot: Stamp::MAX, count }, &ask).await?;
    }
    let mut all = Detail::default();
    for detail in replies.iter_mut().map(Reply::take_detail) {
        all.summaries.extend(detail.summaries);
        all.events.extend(detail.events);
    }
    Ok(Reply::with_detail(Stamp::ZERO, all))
}

async fn inspect(
    channels: &[Channel],
    aspect: Aspect,
    ask: &impl AsyncFn(Request) -> Answer,
) -> Result<Vec<Reply>, RequestError> {
    let one = |channel: &Channel| ask(Request::Inspect(channel.clone(), aspect));
    let mut replies = Vec::new();
    for some in channels.chunks(AT_ONCE) {
        replies.extend(try_join_all(some.iter().map(one)).await?);
    }
    Ok(replies)
}
