//! Which server has which slot, and the links to those servers.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use redis::Value;
use tokio::sync::oneshot;

use super::Dispatcher;
use crate::store::cluster::Error;
use crate::store::redis::keys::CLUSTER_SLOTS;
use crate::store::redis::link::{Expected, Link};
use crate::store::redis::script::Script;
use crate::store::redis::server::{Connected, Info, connect};
use crate::store::redis::slot::{Slot, Watch};
use crate::store::redis::socket::{NOT_ACCEPTING, SILENT};
use crate::store::redis::topology::{Address, SlotMap};

const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// After a refusal that will last, such as a wrong password, tries come this seldom.
const LONGEST_RECONNECT_PAUSE: Duration = Duration::from_secs(1);

pub struct Server {
    pub address: Address,
    pub link: Option<Link>,
    pub slot_count: usize,
    is_seed: bool,
    is_connecting: bool,
    retry_at: Instant,
    scripts_loaded_at: Instant,
    /// Why there is no link, and since when.
    fault: Option<(String, Instant)>,
}

impl Server {
    pub fn new(address: Address, is_seed: bool) -> Self {
        Self {
            address,
            link: None,
            slot_count: 0,
            is_seed,
            is_connecting: false,
            retry_at: Instant::now(),
            scripts_loaded_at: Instant::now(),
            fault: None,
        }
    }

    fn is_unused(&self) -> bool {
        !self.is_seed && self.slot_count == 0 && self.link.is_none() && !self.is_connecting
    }
}

impl Dispatcher<'_> {
    pub(super) fn find_server(&self, address: &Address) -> Option<usize> {
        self.servers.iter().position(|server| server.address == *address)
    }

    /// Connects to each master. Without any link, the URL's servers are asked where those are.
    pub(super) fn connect_where_due(&mut self) {
        let is_lost = self.servers.iter().all(|server| server.link.is_none());
        let is_time = |server: &Server| server.retry_at <= Instant::now();
        // A choice needs an answer from each server, so all are asked at once.
        let is_round_due = self
            .is_choosing()
            .then(|| is_lost && self.connecting.is_empty() && self.servers.iter().any(is_time));
        for (index, server) in self.servers.iter_mut().enumerate() {
            let is_wanted = server.slot_count > 0 || (server.is_seed && is_lost);
            let is_due = server.link.is_none()
                && !server.is_connecting
                && is_round_due.unwrap_or(is_time(server));
            if is_wanted && is_due {
                server.is_connecting = true;
                let address = server.address.clone();
                let login = self.url.seeds[0].redis_settings();
                let keys = &self.cx.keys;
                let attempt = async move { (index, connect(&address, login, keys).await) };
                self.connecting.push(attempt.boxed_local());
            }
        }
    }

    pub(super) fn finish_connecting(&mut self, server: usize, result: Result<Connected, Error>) {
        self.servers[server].is_connecting = false;
        if let Err(fault) = result.and_then(|connected| self.take_link(server, connected)) {
            self.note_fault(server, &fault);
        }
        if self.is_choosing() && self.connecting.is_empty() {
            self.choose_master();
        }
        self.connect_where_due();
    }

    /// Whether the master is whichever of the URL's servers is one.
    pub(super) fn is_choosing(&self) -> bool {
        self.slots.len() == 1 && self.url.master.is_none()
    }

    fn take_link(&mut self, server: usize, connected: Connected) -> Result<(), Error> {
        let Connected { socket, identity, identified_at, slots } = connected;
        if slots.as_ref().is_some_and(SlotMap::is_empty) {
            return Err("its cluster has no slots assigned".into());
        }
        let slot_count = if slots.is_some() { CLUSTER_SLOTS } else { 1 };
        if slot_count != self.slots.len() {
            if self.servers.iter().any(|other| other.link.is_some()) {
                return Err("only some of the servers belong to a cluster".into());
            }
            self.rearrange(slot_count);
        }
        if let Some(map) = &slots {
            self.learn(server, map, None);
        }
        let Some(identity) = identity else {
            let is_only_a_guide = slots.is_some() && self.servers[server].slot_count == 0;
            self.servers[server].retry_at = Instant::now() + RECONNECT_PAUSE;
            return if is_only_a_guide { Ok(()) } else { Err("it is not a master".into()) };
        };
        let is_to_be_chosen = slots.is_none() && self.url.master.is_none();
        self.servers[server].link = Some(Link::new(socket, identity, identified_at, slots));
        if !is_to_be_chosen {
            self.resume(server);
        }
        Ok(())
    }

    /// Outside a cluster, the URL's servers are a master and its replicas. To pick one of two masters
    /// would split the nodes between them.
    fn choose_master(&mut self) {
        let terms = self.servers.iter().enumerate().filter_map(|(index, server)| {
            Some((server.link.as_ref()?.identity.term.clone(), index))
        });
        let mut masters: BTreeMap<_, _> = terms.rev().collect();
        let names: Vec<_> =
            masters.values().map(|&index| self.servers[index].address.to_string()).collect();
        let fault = format!("{} are all masters; make all but one a replica", names.join(" and "));
        let chosen = match self.chosen_term.as_ref().and_then(|term| masters.remove_entry(term)) {
            Some(known) => Some(known),
            None => masters.pop_first().filter(|_| names.len() == 1),
        };
        for index in 0..self.servers.len() {
            if self.servers[index].link.is_some()
                && chosen.as_ref().is_none_or(|(_, it)| *it != index)
            {
                self.disconnect(index, (names.len() > 1).then(|| fault.clone().into()));
            }
        }
        if let Some((term, index)) = chosen {
            self.chosen_term = Some(term);
            self.route(0, &self.servers[index].address.clone());
            self.resume(index);
        }
    }

    fn resume(&mut self, server: usize) {
        if self.servers[server].fault.take().is_some() {
            tracing::info!("Redis at {} answers again", self.servers[server].address);
        }
        for index in self.slots_of(server) {
            if let Some(trouble) = &mut self.slots[index].trouble {
                trouble.retry_at = Instant::now();
            }
            self.schedule(index);
        }
    }

    /// A publish that was under way may or may not have happened.
    pub(super) fn disconnect(&mut self, server: usize, fault: Option<Error>) {
        let Some(mut link) = self.servers[server].link.take() else { return };
        while let Some(expected) = link.pop() {
            self.take_back(expected, true);
        }
        for index in self.slots_of(server) {
            self.start_over(index);
        }
        if let Some(fault) = fault {
            self.note_fault(server, &fault);
        }
    }

    fn note_fault(&mut self, server: usize, fault: &Error) {
        let text = fault.to_string();
        // Only a server that has closed or refused a connection is known to be serving nobody.
        let is_refused = fault
            .downcast_ref::<io::Error>()
            .is_some_and(|it| it.kind() == io::ErrorKind::ConnectionRefused);
        if text == SILENT || text == NOT_ACCEPTING || (fault.is::<io::Error>() && !is_refused) {
            for index in self.slots_of(server) {
                self.slots[index].evidence.attested_at = None;
            }
        }
        let server = &mut self.servers[server];
        let (last, since) = server.fault.take().unwrap_or((String::new(), Instant::now()));
        if text != last {
            tracing::error!("Redis at {} is not available: {text}", server.address);
        }
        let pause = (since.elapsed() / 20).clamp(RECONNECT_PAUSE, LONGEST_RECONNECT_PAUSE);
        server.retry_at = Instant::now() + pause;
        server.fault = Some((text, since));
        if self.connecting.is_empty() && self.servers.iter().all(|server| server.link.is_none()) {
            self.cx.shards.finish_starting();
        }
    }

    pub(super) fn follow_sentinels(&mut self) {
        let is_away =
            self.slots[0].master.is_some_and(|master| self.servers[master].fault.is_some());
        let master = self.cx.sentinels.master(is_away);
        if let Some(fault) = self.cx.sentinels.take_fault() {
            self.complain(format_args!("{fault}"));
            if master.is_none() {
                self.cx.shards.finish_starting();
            }
        }
        if let Some(master) = master {
            self.route(0, &master);
            self.connect_where_due();
        }
    }

    pub(super) fn check_identity(
        &mut self,
        server: usize,
        asked_at: Instant,
        info: String,
    ) -> Result<(), Error> {
        let identity = Info(info).identity()?.ok_or("it is no longer a master")?;
        let Some(link) = &mut self.servers[server].link else { return Ok(()) };
        link.is_identifying = false;
        link.identified_at = asked_at;
        if std::mem::replace(&mut link.identity, identity) != link.identity {
            self.slots_of(server).into_iter().for_each(|index| self.block(index, None));
        }
        Ok(())
    }

    pub(super) fn check_slots(&mut self, server: usize, reply: Value) -> Result<(), Error> {
        let map = SlotMap::read(reply, &self.servers[server].address)?;
        let before = self.servers[server].link.as_mut().and_then(|link| link.slots.take());
        let is_any_away = self.servers.iter().any(|it| it.slot_count > 0 && it.link.is_none());
        if is_any_away || before.as_ref() != Some(&map) {
            self.learn(server, &map, before.as_ref());
            self.connect_where_due();
        }
        if let Some(link) = &mut self.servers[server].link {
            link.slots = Some(map);
        }
        Ok(())
    }

    /// Servers hear of a change at different times, so each is believed only where it has news,
    /// where it speaks of itself, or where the master that this node knows is away.
    fn learn(&mut self, server: usize, map: &SlotMap, before: Option<&SlotMap>) {
        let own = self.servers[server].address.clone();
        for (index, address) in map.iter() {
            let is_news = before.map_or(*address == own, |it| it.master_of(index) != Some(address));
            let known = self.slots[index].master;
            let is_away = known.is_none_or(|master| self.servers[master].fault.is_some());
            if is_news || is_away || known == Some(server) {
                self.route(index, address);
            }
        }
    }

    pub(super) fn route(&mut self, index: usize, address: &Address) {
        let known = self.slots[index].master;
        if known.is_some_and(|master| self.servers[master].address == *address) {
            return;
        }
        let master = self.find_server(address).unwrap_or_else(|| self.add_server(address));
        if let Some(former) = known {
            self.servers[former].slot_count -= 1;
            self.moved_at = Some(Instant::now());
        }
        self.servers[master].slot_count += 1;
        self.slots[index].master = Some(master);
        self.start_over(index);
    }

    fn add_server(&mut self, address: &Address) -> usize {
        let server = Server::new(address.clone(), false);
        let Some(index) = self.servers.iter().position(Server::is_unused) else {
            self.servers.push(server);
            return self.servers.len() - 1;
        };
        self.servers[index] = server;
        index
    }

    /// For a slot whose announcements have stopped, since its link or its master is another.
    fn start_over(&mut self, index: usize) {
        self.slots[index].is_scheduled = false;
        self.block(index, None);
        for channel in self.slots[index].channels() {
            self.drop_subscription(index, &channel);
        }
    }

    /// Spreads all work over a new number of slots. No link is open, so none is under way.
    fn rearrange(&mut self, slot_count: usize) {
        let slots = std::iter::repeat_with(Slot::new).take(slot_count).collect();
        let former = std::mem::replace(&mut self.slots, slots);
        self.servers.iter_mut().for_each(|server| server.slot_count = 0);
        self.busy.clear();
        self.retained_bytes = 0;
        (0..slot_count).for_each(|index| self.block(index, None));
        for slot in former {
            for (channel, watch) in slot.watches {
                self.watch(channel, Watch { wants_read: false, is_behind: false, ..watch });
            }
            slot.chores.into_iter().for_each(|chore| self.add_chore(chore));
            slot.bounced.into_iter().chain(slot.asks).for_each(|ask| self.add_ask(ask));
        }
    }

    /// Asks the server now what has changed.
    pub(super) fn hurry(&mut self, server: usize) {
        if let Some(link) = &mut self.servers[server].link
            && link.identified_at.elapsed() > Duration::from_millis(10)
        {
            link.identify();
        }
    }

    /// `SCRIPT FLUSH` turns away a whole pipeline, which needs the scripts only once.
    pub(super) fn reload_scripts(&mut self, server: usize) {
        let server = &mut self.servers[server];
        if let Some(link) = &mut server.link
            && server.scripts_loaded_at.elapsed() > RECONNECT_PAUSE
        {
            server.scripts_loaded_at = Instant::now();
            for script in Script::all() {
                link.send(&script.load(), Expected::Errand(oneshot::channel().0), 0);
            }
        }
    }

    fn slots_of(&self, server: usize) -> Vec<usize> {
        (0..self.slots.len()).filter(|&index| self.slots[index].master == Some(server)).collect()
    }
}
