//! Turns the shards' commands into work for the channels.

use std::rc::Rc;

use super::channel::{self, Recipient};
use super::context::Context;
use super::{scans, ticks};
use crate::broker::Command;

pub fn handle(cx: &Rc<Context>, command: Command) {
    let table = &cx.channels;
    match command {
        Command::Ask(asker, request) => channel::ask(cx, request, Recipient::Shard(asker)),
        Command::Survey(asker, survey) => cx.spawn(scans::survey(cx.clone(), asker, survey)),
        Command::Sync(asker) => cx.spawn(ticks::sync(cx.clone(), asker)),
        Command::Watch(channel, id) => channel::watch(cx, &table.open(cx, &channel), id),
        Command::Unwatch(channel) => channel::unwatch(cx, &table.open(cx, &channel)),
        Command::Leave(membership) => {
            channel::release_member(cx, &table.open(cx, &membership.channel), &membership.user)
        }
        Command::Count(channel, count) => channel::recount(cx, &table.open(cx, &channel), count),
    }
}
