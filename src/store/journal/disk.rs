//! What the journal needs from a disk. Files are named relative to the data directory.

use std::io;
use std::path::Path;

use crate::config::SyncMode;

/// Whole files and their names. These calls block, so a shard makes them through
/// [`Disk::run_blocking`].
pub trait FileSystem: Send + Sync {
    /// Where the directory is, for messages.
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<String>>;
    /// Reads a file's first `limit` bytes.
    fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>>;
    /// Makes or replaces a file, and syncs its content but not its name. Returns its length.
    fn write(&self, name: &str, chunks: Chunks) -> io::Result<u64>;
    /// Cuts a file, and syncs it.
    fn truncate(&self, name: &str, length: u64) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Gives a file's content a second name.
    fn copy(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes every change of a name so far survive a crash.
    fn sync_names(&self) -> io::Result<()>;
}

pub type Chunks<'a> = &'a mut dyn Iterator<Item = io::Result<Vec<u8>>>;

/// One shard's way to do file operations while it goes on serving.
#[allow(async_fn_in_trait, reason = "the futures stay on one shard, and so need not be `Send`")]
pub trait Disk: Clone + 'static {
    type File;

    /// Runs a task beside the shard's loop. The shard must take a turn after each task ends.
    fn spawn(&self, task: impl Future<Output = ()> + 'static);
    async fn run_blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static)
    -> T;

    /// Opens a file for writing. With [`SyncMode::Always`], each write is on the disk when it
    /// returns, and must cover whole blocks.
    async fn open(&self, name: &str, mode: SyncMode) -> io::Result<Self::File>;
    /// Returns how many bytes were written, which may be fewer than were given.
    async fn write(&self, file: &Self::File, bytes: &[u8], offset: u64) -> io::Result<usize>;
    async fn sync(&self, file: &Self::File) -> io::Result<()>;
}
