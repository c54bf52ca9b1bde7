//! The promise across several nodes, whose backend is slow, drops links and rolls back.
//!
//! `SEED=7 cargo test --test simulated cluster` repeats one run.

use std::time::Duration;

use fastrand::Rng;

use crate::support::backend::{Link, Store};
use crate::support::simulation::{Simulation, for_each_seed};
use crate::support::workload::{CHANNELS, Poller, Publisher};

const SEEDS: u64 = 60;
const STEPS: usize = 12_000;
const NODES: usize = 3;

struct World {
    random: Rng,
    store: Store,
    snapshot: Store,
    nodes: Vec<Simulation>,
    links: Vec<Link>,
    publishers: [Publisher; CHANNELS],
    pollers: [Poller; 2],
    /// The node that each publisher, and then each poller, is talking to.
    routes: [usize; CHANNELS + 2],
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let config = "redis = 'redis://unused'\nhistory = { events = 9999, ttl = '1d' }";
        let nodes: Vec<_> =
            (0..NODES).map(|_| Simulation::new(random.usize(1..=3), config)).collect();
        let mut store = Store::default();
        store.clock = nodes[0].now.unix_micros;
        Self {
            random,
            snapshot: store.clone(),
            store,
            links: nodes.iter().map(|node| Link::new(node.engines.len())).collect(),
            nodes,
            publishers: Default::default(),
            pollers: Default::default(),
            routes: Default::default(),
        }
    }

    fn publish(&mut self, channel: usize) {
        if self.publishers[channel].client.is_none() {
            self.routes[channel] = self.random.usize(..NODES);
        }
        self.publishers[channel].act(
            &mut self.nodes[self.routes[channel]],
            &mut self.random,
            channel,
        );
    }

    fn poll(&mut self, index: usize) {
        let route = &mut self.routes[CHANNELS + index];
        if self.pollers[index].client.is_none() {
            *route = self.random.usize(..NODES);
        }
        self.pollers[index].act(&mut self.nodes[*route], &mut self.random, &self.publishers);
    }

    /// Lets one part of one node, or the store, do its next step.
    fn work(&mut self, loses_announcements: bool) {
        let Self { random, store, nodes, links, .. } = self;
        let node = random.usize(..NODES);
        let shard = random.usize(..nodes[node].engines.len());
        match random.u32(..400) {
            0..140 => {
                let reports = &mut links[node].reports[shard];
                let count = random.usize(..=reports.len());
                if count > 0 && nodes[node].engines[shard].takes_reports() {
                    nodes[node].engine(shard).take_reports(reports.drain(..count.min(100)));
                }
                nodes[node].step(shard);
                for command in nodes[node].engines[shard].take_commands() {
                    links[node].take_command(command);
                }
            }
            140..250 => {
                let mut all: Vec<_> = links.iter_mut().collect();
                Link::run_call(&mut all, node, store, random, loses_announcements);
            }
            250..399 => (0..random.usize(1..4)).for_each(|_| links[node].take_message()),
            _ => {
                let span = Duration::from_millis(random.u64(..1500));
                nodes.iter_mut().for_each(|node| node.skip(span));
                store.clock += span.as_micros() as u64;
            }
        }
    }

    fn step(&mut self, rolls_back: bool) {
        let index = self.random.usize(..CHANNELS * NODES);
        match self.random.u32(..2000) {
            0..3 => self.links[index % NODES].cut(),
            3..6 => self.links[index % NODES].read_all(),
            6..8 => self.snapshot = self.store.clone(),
            8 if rolls_back => {
                self.store.roll_back(&self.snapshot);
                self.snapshot = self.store.clone();
                // The next master's clock may be behind.
                self.store.clock -= self.random.u64(..3) * 1_000_003;
                self.links.iter_mut().for_each(Link::cut);
            }
            9..200 => self.publish(index % CHANNELS),
            200..400 => self.poll(index % 2),
            _ => self.work(true),
        }
    }

    /// Without more trouble, each poller must get to the end, and a new event after any gap.
    fn settle(&mut self) {
        let ends = self.publishers.each_ref().map(|publisher| publisher.next + 2);
        self.links.iter_mut().for_each(Link::read_all);
        for _ in 0..STEPS {
            let channel = self.random.usize(..CHANNELS);
            if self.publishers[channel].next < ends[channel] {
                self.publish(channel);
            }
            self.poll(channel % 2);
            (0..20).for_each(|_| self.work(false));
            if self.pollers.iter().all(|poller| poller.expected.map(|it| it.next) == ends) {
                return;
            }
        }
        panic!(
            "a poller has stalled before {ends:?}: {:?}",
            self.pollers.each_ref().map(|it| it.expected)
        );
    }
}

#[test]
fn the_promise_holds_in_a_cluster() {
    let gaps = for_each_seed(SEEDS, |seed| {
        let rolls_back = seed % 3 != 0;
        let mut world = World::new(seed);
        while world.pollers.iter().any(|poller| poller.cursor.is_empty()) {
            (0..2).for_each(|index| world.poll(index));
            world.work(false);
        }
        (0..STEPS).for_each(|_| world.step(rolls_back));
        world.settle();
        let gaps: usize = world.pollers.iter().map(Poller::gaps).sum();
        assert!(rolls_back || gaps == 0, "{gaps} gaps without a loss");
        gaps
    });
    assert!(gaps.len() == 1 || gaps.iter().sum::<usize>() > 0, "no run has lost anything");
}
