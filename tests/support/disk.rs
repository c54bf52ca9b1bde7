//! A disk in memory that fails, tears writes, and loses in a crash whatever was not synced.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use fastrand::Rng;
use parkd::internals::SyncMode;
use parkd::internals::journal::disk::{Chunks, Disk, FileSystem};

const SECTOR: usize = 512;

#[derive(Clone)]
pub struct SimulatedFiles(Arc<Mutex<Platter>>);

pub struct Platter {
    /// Out of a thousand operations, this many fail.
    pub failures: u32,
    /// The process dies at the operation that finds zero here, and all later ones do nothing.
    pub operations_left: Option<u32>,
    /// A file that is written whole fails if it has this text, as a checkpoint does without room.
    pub refused_text: Option<&'static str>,
    random: Rng,
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Changes of names that were not synced. Those of one entry happen together or not at all.
    pending_names: Vec<Vec<(String, Option<usize>)>>,
}

#[derive(Default)]
struct File {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The sectors that were written and not synced, in the order of the writes.
    dirty: Vec<usize>,
}

impl File {
    fn write(&mut self, bytes: &[u8], offset: usize) {
        let end = offset + bytes.len();
        self.cached.resize(self.cached.len().max(end), 0);
        self.cached[offset..end].copy_from_slice(bytes);
        self.dirty.extend(offset / SECTOR..end.div_ceil(SECTOR));
    }

    fn persist(&mut self, mut reaches_disk: impl FnMut(usize) -> bool) {
        self.durable.resize(self.cached.len(), 0);
        for (index, sector) in std::mem::take(&mut self.dirty).into_iter().enumerate() {
            let range = (sector * SECTOR).min(self.cached.len())
                ..((sector + 1) * SECTOR).min(self.cached.len());
            if reaches_disk(index) {
                self.durable[range.clone()].copy_from_slice(&self.cached[range]);
            }
        }
    }
}

impl Platter {
    pub fn is_dead(&self) -> bool {
        self.operations_left == Some(0)
    }

    /// Keeps a random part of what was not synced. A disk that `reorders` may keep any sectors of a
    /// write, and another only the first ones.
    pub fn lose_power(&mut self, reorders: bool) {
        for change in std::mem::take(&mut self.pending_names) {
            if self.random.bool() {
                apply(&mut self.durable_names, change);
            }
        }
        self.names = self.durable_names.clone();
        for file in &mut self.files {
            if !file.dirty.is_empty() && self.random.bool() {
                let kept = self.random.usize(..=file.dirty.len());
                file.persist(|index| if reorders { self.random.bool() } else { index < kept });
            }
            file.cached.clone_from(&file.durable);
            file.dirty.clear();
        }
    }

    /// Deletes, empties or halves a file behind the broker's back. Returns its name.
    pub fn damage_a_file(&mut self) -> Option<String> {
        let (name, &index) = self.random.choice(&self.names)?;
        let name = name.clone();
        let file = &mut self.files[index];
        match self.random.u32(..3) {
            0 => self.change_names(vec![(name.clone(), None)]),
            fraction => {
                file.cached.truncate(file.cached.len() * (fraction as usize - 1) / 2);
                file.persist(|_| true);
            }
        }
        Some(name)
    }

    /// Begins each operation, and each step of one between which a crash can fall.
    fn step(&mut self) -> io::Result<()> {
        self.operations_left = self.operations_left.map(|left| left.saturating_sub(1));
        if self.is_dead() || self.random.u32(..1000) < self.failures {
            return Err(io::Error::other("a simulated fault"));
        }
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, change: Vec<(String, Option<usize>)>) {
        apply(&mut self.names, change.clone());
        self.pending_names.push(change);
    }

    /// As on Linux, a failed sync forgets the sectors that it could not write.
    fn sync(&mut self, index: usize) -> io::Result<()> {
        let result = self.step();
        if !self.is_dead() {
            let kept = if result.is_ok() {
                usize::MAX
            } else {
                self.random.usize(..=self.files[index].dirty.len())
            };
            self.files[index].persist(|place| place < kept);
        }
        result
    }
}

fn apply(names: &mut BTreeMap<String, usize>, change: Vec<(String, Option<usize>)>) {
    for (name, index) in change {
        match index {
            Some(index) => names.insert(name, index),
            None => names.remove(&name),
        };
    }
}

impl SimulatedFiles {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Platter {
            failures: 0,
            operations_left: None,
            refused_text: None,
            random: Rng::with_seed(seed),
            files: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            pending_names: Vec::new(),
        })))
    }

    pub fn platter(&self) -> MutexGuard<'_, Platter> {
        self.0.lock().unwrap()
    }

    fn begin(&self) -> io::Result<MutexGuard<'_, Platter>> {
        let mut platter = self.platter();
        platter.step().map(|()| platter)
    }
}

impl FileSystem for SimulatedFiles {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.begin()?.names.keys().cloned().collect())
    }

    fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        let platter = self.begin()?;
        let bytes = &platter.files[platter.find(name)?].cached;
        Ok(bytes[..bytes.len().min(limit as usize)].to_vec())
    }

    fn write(&self, name: &str, chunks: Chunks) -> io::Result<u64> {
        let mut platter = self.begin()?;
        let index = platter.find(name).unwrap_or(platter.files.len());
        if index == platter.files.len() {
            platter.files.push(File::default());
            platter.change_names(vec![(name.to_owned(), Some(index))]);
        }
        platter.files[index].cached.clear();
        for chunk in chunks {
            platter.step()?;
            let chunk = chunk?;
            if platter.refused_text.is_some_and(|text| super::peer::count(&chunk, text) > 0) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            let file = &mut platter.files[index];
            file.write(&chunk, file.cached.len());
        }
        platter.sync(index)?;
        Ok(platter.files[index].cached.len() as u64)
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        let mut platter = self.begin()?;
        let index = platter.find(name)?;
        platter.files[index].cached.truncate(length as usize);
        platter.sync(index)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut platter = self.begin()?;
        let index = platter.find(from)?;
        platter.change_names(vec![(from.to_owned(), None), (to.to_owned(), Some(index))]);
        Ok(())
    }

    fn copy(&self, from: &str, to: &str) -> io::Result<()> {
        let mut platter = self.begin()?;
        let index = platter.find(from)?;
        platter.change_names(vec![(to.to_owned(), Some(index))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut platter = self.begin()?;
        platter.find(name)?;
        platter.change_names(vec![(name.to_owned(), None)]);
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut platter = self.begin()?;
        platter.pending_names.clear();
        platter.durable_names = platter.names.clone();
        Ok(())
    }
}

type Task = Pin<Box<dyn Future<Output = ()>>>;

/// Its tasks move one operation at a time, when the test says so.
#[derive(Clone)]
pub struct SimulatedDisk {
    files: SimulatedFiles,
    tasks: Rc<RefCell<Vec<Task>>>,
}

impl SimulatedDisk {
    pub fn new(files: SimulatedFiles) -> Self {
        Self { files, tasks: Rc::default() }
    }

    /// Lets a random task take its next step. Returns false if there is none.
    pub fn step(&self, random: &mut Rng) -> bool {
        let Some(index) = random.choice(0..self.tasks.borrow().len()) else { return false };
        let mut task = self.tasks.borrow_mut().swap_remove(index);
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.tasks.borrow_mut().push(task);
        }
        true
    }

    /// Ends the tasks where they stand.
    pub fn abandon(&self) {
        drop(self.tasks.take());
    }
}

async fn pause() {
    let mut has_paused = false;
    std::future::poll_fn(|_| {
        if std::mem::replace(&mut has_paused, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

impl Disk for SimulatedDisk {
    type File = (usize, SyncMode);

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.borrow_mut().push(Box::pin(task));
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        pause().await;
        let result = work();
        pause().await;
        result
    }

    async fn open(&self, name: &str, mode: SyncMode) -> io::Result<Self::File> {
        Ok((self.files.begin()?.find(name)?, mode))
    }

    async fn write(
        &self,
        &(index, mode): &Self::File,
        bytes: &[u8],
        offset: u64,
    ) -> io::Result<usize> {
        let is_synced = mode == SyncMode::Always;
        let count = {
            let mut platter = self.files.begin()?;
            let unit = if is_synced { 4096 } else { 1 };
            assert!(bytes.len().is_multiple_of(unit) && (offset as usize).is_multiple_of(unit));
            let is_short = platter.random.u32(..10) == 0;
            let count = if is_short {
                unit * platter.random.usize(1..=bytes.len() / unit)
            } else {
                bytes.len()
            };
            platter.files[index].write(&bytes[..count], offset as usize);
            count
        };
        pause().await;
        if is_synced {
            self.files.platter().sync(index)?;
        }
        Ok(count)
    }

    async fn sync(&self, &(index, _): &Self::File) -> io::Result<()> {
        pause().await;
        self.files.platter().sync(index)
    }
}
