//! Questions about all of an app's channels, which take a scan of the keys.

use std::collections::BTreeSet;

use redis::cmd;

use super::call::Work;
use super::context::{Context, Target, unavailable};
use super::keys::Keys;
use crate::broker::{Answer, RequestError, Survey};
use crate::store::cluster::survey;

pub async fn gather(cx: &Context, Survey { app, subject }: Survey) -> Answer {
    let revision = cx.shards.revision();
    let pattern = cx.keys.channels_pattern(&revision.apps[app], survey::name_prefix(&subject));
    let labels = scan(cx, &pattern).await?;
    let channels = labels.iter().filter_map(|label| Keys::channel_of(label, &revision));
    survey::answer(channels, &subject, async |request| cx.on_channel(Work::Request(request)).await)
        .await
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
            survey::check_matching(labels.len())?;
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }
    Ok(labels)
}
