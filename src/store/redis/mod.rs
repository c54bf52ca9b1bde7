//! Redis as the backend of several nodes, on a thread of its own.
//!
//! The dispatcher sends the shards' commands to the masters and reports what comes back. Trouble
//! holds up only the slots that it concerns. The lease, sweeps and surveys are tasks beside it.

mod call;
mod context;
mod dispatcher;
mod keys;
mod lease;
mod link;
mod proof;
mod registry;
mod reply;
mod script;
mod sentinel;
mod server;
mod slot;
mod socket;
mod survey;
mod topology;

use futures_util::future::{join, join_all, pending};

use super::cluster::{FAREWELL, Inbox, Shards};
use crate::config::RedisUrl;
use context::Context;
use dispatcher::Dispatcher;

pub async fn run(url: &RedisUrl, shards: Shards, inbox: Inbox) {
    let (cx, errands) = Context::new(url, shards);
    let mut dispatcher = Dispatcher::new(&cx, url, errands);
    let sentinels = async {
        if let Some(name) = &url.master {
            let seeds = url.seeds.iter().enumerate();
            join_all(seeds.map(|(index, seed)| cx.sentinels.follow(index, seed, name))).await;
        }
        pending::<()>().await
    };
    tokio::select! {
        () = dispatcher.serve(inbox) => {}
        () = lease::keep(&cx) => {}
        () = registry::keep(&cx) => {}
        () = sentinels => {}
    }
    _ = tokio::time::timeout(FAREWELL, join(lease::resign(&cx), dispatcher.leave())).await;
}
