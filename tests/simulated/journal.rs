//! The promise across crashes, with the real journal on a disk that misbehaves.
//!
//! `SEED=7 cargo test --test simulated journal` repeats one run.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parkd::Config;
use parkd::internals::journal::disk::Disk;
use parkd::internals::journal::{Directory, Writer};
use parkd::internals::{
    Apps, FactsByShard, LocalTimeline, Moment, Node, Now, Revision, Timeline, settings,
};
use serde_json::{Value, json};

use crate::support::disk::{SimulatedDisk, SimulatedFiles};
use crate::support::http::{BEARER, data_of, event, publish, request};
use crate::support::simulation::{START_SECONDS, Simulation, for_each_seed};
use crate::support::workload::{CHANNELS, Poller, Publisher};

const SEEDS: u64 = 120;
const STEPS: usize = 3000;

/// What may go wrong in one run, besides crashes.
#[derive(Clone, Copy, Debug, Default)]
struct Hazards {
    /// Without it, each start picks its own.
    shards: Option<usize>,
    syncs_at_intervals: bool,
    fails: bool,
    reorders: bool,
    loses_files: bool,
}

/// One run of the broker.
struct Process {
    sim: Simulation,
    disk: SimulatedDisk,
    directory: Arc<Directory>,
    writers: Vec<Writer<SimulatedDisk>>,
}

impl Process {
    /// Returns `None` if a fault of the disk has stopped the start.
    fn start(files: &SimulatedFiles, hazards: Hazards, now: Now, random: &mut Rng) -> Option<Self> {
        let mode = if hazards.syncs_at_intervals { "interval" } else { "always" };
        let config = format!(
            "data_dir = '.'\njournal.sync = '{mode}'\nhistory = {{ events = 9999, ttl = '1d' }}"
        );
        let settings = settings(Config::from_toml(&config).unwrap());
        let mode = settings.journal.sync;
        let shards = hazards.shards.unwrap_or_else(|| random.usize(1..=3));
        let apps = Apps::new(&settings, shards, None);
        let mut timeline = LocalTimeline::new(random.u64(..), now);
        let mut facts = FactsByShard::new(shards);
        let directory =
            Directory::begin_run(Box::new(files.clone()), mode, &apps, &mut timeline, &mut facts);
        let directory = Arc::new(directory.ok()?);
        let node = Node::new(shards, Timeline::new(&settings, timeline), random.u64(..));
        let mut sim =
            Simulation::of_revision(Revision::new(settings, apps, None, Arc::new(node)), now);
        for (engine, facts) in sim.engines.iter_mut().zip(facts.by_shard) {
            engine.restore(facts);
        }
        let disk = SimulatedDisk::new(files.clone());
        let writers =
            (0..shards).map(|_| Writer::new(disk.clone(), directory.clone(), mode)).collect();
        Some(Self { sim, disk, directory, writers })
    }

    fn turn(&mut self, shard: usize) {
        let now = self.sim.now.moment;
        self.writers[shard].collect(&mut self.sim.engine(shard).journal_source().unwrap(), now);
        self.sim.step(shard);
        self.writers[shard].poll(&mut self.sim.engine(shard).journal_source().unwrap(), now);
    }

    /// Lets the shards and the disk do all that is due.
    fn settle(&mut self, random: &mut Rng) {
        for _ in 0..5 {
            (0..self.writers.len()).for_each(|shard| self.turn(shard));
            while self.disk.step(random) {}
        }
    }

    fn call(&mut self, request: String, random: &mut Rng) -> Value {
        let client = self.sim.connect(0);
        self.sim.write(client, request);
        self.settle(random);
        self.sim.response(client).ok()
    }

    fn stop_cleanly(&mut self, random: &mut Rng) {
        for writer in self.writers.drain(..) {
            self.disk.spawn(writer.close());
        }
        while self.disk.step(random) {}
        self.directory.end_run();
    }
}

struct World {
    random: Rng,
    hazards: Hazards,
    files: SimulatedFiles,
    process: Process,
    publishers: [Publisher; CHANNELS],
    pollers: [Poller; 2],
}

impl World {
    fn work(&mut self) {
        let Self { random, process, publishers, pollers, .. } = self;
        let channel = random.usize(..CHANNELS);
        match random.u32(..100) {
            0..15 => publishers[channel].act(&mut process.sim, random, channel),
            15..22 => pollers[channel % 2].act(&mut process.sim, random, publishers),
            22..55 => process.turn(random.usize(..process.writers.len())),
            55..97 => _ = process.disk.step(random),
            _ => process.sim.skip(Duration::from_millis(random.u64(..1200))),
        }
    }

    fn step(&mut self) {
        match self.random.u32(..1500) {
            0 => self.restart(true),
            1 => self.restart(false),
            2..4 => self.files.platter().operations_left = Some(self.random.u32(1..12)),
            _ => self.work(),
        }
        let is_dead = self.files.platter().is_dead();
        if is_dead {
            self.restart(false);
        }
    }

    fn restart(&mut self, is_clean: bool) {
        if is_clean {
            self.process.stop_cleanly(&mut self.random);
        }
        self.process.disk.abandon();
        // What was written to a socket may still reach its client.
        for publisher in &mut self.publishers {
            publisher.take_answer(&mut self.process.sim);
            publisher.client = None;
        }
        for poller in &mut self.pollers {
            poller.take_answer(&mut self.process.sim, &self.publishers);
            poller.client = None;
        }
        let unix_micros = self.process.sim.now.unix_micros + self.random.u64(1..3_000_000);
        loop {
            self.harm_the_disk();
            if let Some(process) = Process::start(
                &self.files,
                self.hazards,
                Now { moment: Moment(0), unix_micros },
                &mut self.random,
            ) {
                return self.process = process;
            }
        }
    }

    /// What happens between two runs. The next start may crash as well.
    fn harm_the_disk(&mut self) {
        let mut platter = self.files.platter();
        if self.random.u32(..4) > 0 {
            platter.lose_power(self.hazards.reorders);
        }
        if self.hazards.loses_files
            && self.random.bool()
            && platter.damage_a_file().as_deref() == Some("state")
        {
            self.pollers.iter_mut().for_each(|poller| poller.may_rewind = true);
        }
        platter.operations_left = (self.random.u32(..4) == 0).then(|| self.random.u32(1..40));
    }

    fn work_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        let is_reached = (0..20_000).any(|_| {
            self.work();
            is_done(self)
        });
        assert!(is_reached, "{what} never happened: {:?}", self.hazards);
    }
}

/// Returns how many events were acknowledged, and how many gaps were seen.
fn run(seed: u64) -> (u32, usize) {
    let mut random = Rng::with_seed(seed);
    let mut rarely = || random.u32(..3) == 0;
    let hazards = Hazards {
        shards: None,
        syncs_at_intervals: rarely(),
        fails: rarely(),
        reorders: rarely(),
        loses_files: rarely(),
    };
    let files = SimulatedFiles::new(seed);
    let now = Now { moment: Moment(0), unix_micros: START_SECONDS * 1_000_000 };
    let mut process = Process::start(&files, hazards, now, &mut random).unwrap();
    let channels: String = (0..CHANNELS).map(|channel| format!("&channel=c{channel}")).collect();
    let pollers =
        [(); 2].map(|()| Poller { cursor: process.sim.cursor(&channels), ..Poller::default() });
    files.platter().failures = if hazards.fails { 20 } else { 0 };
    let mut world =
        World { random, hazards, files, process, publishers: Default::default(), pollers };
    (0..STEPS).for_each(|_| world.step());

    // A gap excuses nothing that is published after it.
    world.files.platter().failures = 0;
    world.files.platter().operations_left = None;
    let goals = world.publishers.each_ref().map(|publisher| publisher.next + 2);
    let has_all =
        |poller: &Poller| poller.expected.iter().zip(goals).all(|(seen, goal)| seen.next >= goal);
    world.work_until("the delivery of new events", |world| world.pollers.iter().all(has_all));

    let gaps = world.pollers.iter().map(Poller::gaps).sum();
    let may_lose =
        hazards.syncs_at_intervals || hazards.fails || hazards.reorders || hazards.loses_files;
    assert!(may_lose || gaps == 0, "a gap although every acknowledged event was synced");
    world.process.disk.abandon();
    (goals.iter().sum(), gaps)
}

#[test]
fn the_promise_holds_on_a_disk_that_misbehaves() {
    let results = for_each_seed(SEEDS, run);
    let events: u32 = results.iter().map(|result| result.0).sum();
    let gaps: usize = results.iter().map(|result| result.1).sum();
    assert!(
        results.len() == 1 || (events > 5000 && gaps > 300),
        "{events} events and {gaps} gaps are too few"
    );
}

/// One shard's first checkpoint keeps failing, so the earlier run's segments stay.
#[test]
fn a_deletion_stays_on_the_disk_for_as_long_as_what_it_has_deleted() {
    let random = &mut Rng::with_seed(1);
    let files = SimulatedFiles::new(1);
    let hazards = Hazards { shards: Some(2), ..Hazards::default() };
    let start = |second: u64, random: &mut Rng| {
        let now = Now { moment: Moment(0), unix_micros: (START_SECONDS + second) * 1_000_000 };
        Process::start(&files, hazards, now, random).unwrap()
    };
    let names: Vec<_> = (0..8).map(|n| format!("c{n}")).collect();
    let query = format!("channel={}", names.join("&channel="));
    let mut process = start(0, random);
    names.iter().for_each(|name| _ = process.call(publish(&event(name, "bulky")), random));
    process.call(publish(&event("kept", "bulky")), random);
    let cursor = process.sim.cursor(&query);
    process.stop_cleanly(random);

    files.platter().refused_text = Some("bulky");
    let mut process = start(100, random);
    for name in &names {
        process.call(publish(&event(name, 2)), random);
        let target = format!("/apps/app-id/channels/{name}/events");
        process.call(request("DELETE", &target, &[BEARER], ""), random);
    }
    process.sim.skip(Duration::from_secs(11));
    process.settle(random);
    process.stop_cleanly(random);

    files.platter().refused_text = None;
    let mut process = start(200, random);
    assert_eq!(data_of(&process.sim.short_poll(&format!("{query}&last=9"))), [0; 0]);
    assert_eq!(process.sim.short_poll(&format!("{query}&cursor={cursor}"))["gaps"], json!(names));
    assert_eq!(data_of(&process.sim.short_poll("channel=kept&last=9")), ["bulky"]);
}
