//! Turns the shards' commands and the tasks' errands into work for the slots.

use crate::store::cluster::LONGEST_WAIT;
use crate::store::cluster::survey::check_running;
use futures_util::FutureExt;

use super::Dispatcher;
use crate::broker::policy::PAGE_BYTES;
use crate::broker::{Asker, Channel, Command, Membership, Request, Survey};
use crate::store::redis::call::Work;
use crate::store::redis::context::{Errand, Target};
use crate::store::redis::link::Expected;
use crate::store::redis::slot::{Ask, Chore, Joined, Recipient, Watch};
use crate::store::redis::survey;

impl Dispatcher<'_> {
    pub(super) fn handle_command(&mut self, command: Command) {
        match command {
            Command::Ask(asker, request) => {
                self.ask(Work::Request(request), Recipient::Shard(asker))
            }
            Command::Survey(asker, survey) => self.begin_survey(asker, survey),
            Command::Sync(asker) => self.begin_sync(asker),
            Command::Watch(channel, id) => self.watch(channel, Watch::new(id)),
            Command::Unwatch(channel) => self.unwatch(channel),
            Command::Leave(membership) => self.release_member(membership),
            Command::Count(channel, count) => self.recount(channel, count),
        }
    }

    pub(super) fn handle_errand(&mut self, errand: Errand) {
        match errand {
            Errand::OnChannel(work, reply) => self.ask(work, Recipient::Task(reply)),
            Errand::OnServer(target, command, reply) => {
                let server = match target {
                    Target::MasterOf(_) if self.is_choosing() && !self.connecting.is_empty() => {
                        None
                    }
                    Target::MasterOf(key) => self.slots[self.slot_of_key(&key)].master,
                    Target::Master(address) => self.find_server(&address),
                };
                if let Some(link) = server.and_then(|server| self.servers[server].link.as_mut()) {
                    link.send(&command, Expected::Errand(reply), PAGE_BYTES / 4);
                }
            }
            Errand::ListMasters(reply) if self.slots.iter().all(|slot| slot.master.is_some()) => {
                let masters = self.servers.iter().filter(|server| server.slot_count > 0);
                _ = reply.send(masters.map(|server| server.address.clone()).collect());
            }
            Errand::ListMasters(_) => {}
            Errand::Reenter => {
                for index in 0..self.slots.len() {
                    for channel in self.slots[index].channels() {
                        self.cx.registry.add(self.cx.label(&channel));
                        self.slots[index].request_read(&channel);
                        self.schedule(index);
                    }
                }
            }
        }
    }

    pub(super) fn add_chore(&mut self, chore: Chore) {
        let index = self.slot_of(chore.channel());
        self.slots[index].chores.push_back(chore);
        self.schedule(index);
    }

    pub(super) fn add_ask(&mut self, ask: Ask) {
        let index = self.slot_of(ask.work.channel());
        let slot = &mut self.slots[index];
        if let Work::Request(Request::Join { channel, member: Some(member), .. }) = &ask.work
            && let Some(watch) = slot.watches.get_mut(channel)
        {
            watch.has_had_members = true;
            let joined = || Joined { member: member.clone(), is_sent: false };
            watch.members.entry(member.id.clone()).or_insert_with(joined);
        }
        if slot.trouble.as_ref().is_some_and(|trouble| trouble.since.elapsed() > LONGEST_WAIT) {
            return ask.answer(&self.cx.shards, Err(slot.unavailable()));
        }
        slot.asks.push_back(ask);
        self.schedule(index);
    }

    pub(super) fn watch(&mut self, channel: Channel, watch: Watch) {
        let index = self.slot_of(&channel);
        let slot = &mut self.slots[index];
        slot.watches.insert(channel.clone(), watch);
        slot.fall_behind(&channel);
        self.schedule(index);
    }

    fn ask(&mut self, work: Work, recipient: Recipient) {
        self.add_ask(Ask::new(work, recipient));
    }

    fn begin_survey(&mut self, asker: Asker, survey: Survey) {
        let cx = self.cx;
        if let Err(error) = check_running(self.surveys.len()) {
            return cx.shards.answer(asker, Err(error));
        }
        let answer = async move { cx.shards.answer(asker, survey::gather(cx, survey).await) };
        self.surveys.push(answer.boxed_local());
    }

    fn unwatch(&mut self, channel: Channel) {
        let index = self.slot_of(&channel);
        let slot = &mut self.slots[index];
        slot.set_behind(&channel, false);
        if slot.watches.remove(&channel).is_some_and(|watch| watch.has_entered) {
            self.add_chore(Chore::Unwatch(channel));
        }
    }

    fn release_member(&mut self, membership: Membership) {
        let watch = self.find_watch(&membership.channel);
        let joined = watch.and_then(|watch| watch.members.remove(&membership.user));
        if joined.is_some_and(|joined| joined.is_sent) {
            self.add_chore(Chore::Leave(membership));
        }
    }

    /// A read carries the count, so a watch that has yet to be read needs no chore.
    fn recount(&mut self, channel: Channel, count: u32) {
        if let Some(watch) = self.find_watch(&channel)
            && std::mem::replace(&mut watch.subscribers, count) != count
            && watch.has_entered
            && !std::mem::replace(&mut watch.is_count_unsent, true)
        {
            self.add_chore(Chore::Count(channel));
        }
    }

    fn find_watch(&mut self, channel: &Channel) -> Option<&mut Watch> {
        let index = self.slot_of(channel);
        self.slots[index].watches.get_mut(channel)
    }
}
