//! A data directory on the machine's own file system.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{Advice, fadvise};

use super::disk::{Chunks, FileSystem};
use super::error::StoreError;

pub struct OsFiles {
    path: PathBuf,
    /// It holds the lock, and syncs the names without needing a further descriptor.
    directory: File,
}

impl OsFiles {
    /// Makes the directory if it is missing, and locks it against other processes.
    pub fn lock(path: &Path) -> Result<Self, StoreError> {
        let unusable = |error| StoreError::Io(path.to_owned(), error);
        create_durably(&std::path::absolute(path).map_err(unusable)?).map_err(unusable)?;
        let path = path.canonicalize().map_err(unusable)?;
        let directory = File::open(&path).map_err(unusable)?;
        match directory.try_lock() {
            Ok(()) => Ok(Self { path, directory }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(path)),
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }
}

/// A new directory's name is in its parent, so a crash could lose it unless that is synced.
fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    File::open(parent)?.sync_all()
}

impl FileSystem for OsFiles {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|entry| entry.map(name)).collect()
    }

    fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        let file = File::open(self.path.join(name))?;
        let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize);
        file.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn write(&self, name: &str, chunks: Chunks) -> io::Result<u64> {
        let mut file = File::create(self.path.join(name))?;
        let mut length = 0;
        for chunk in chunks {
            let chunk = chunk?;
            file.write_all(&chunk)?;
            length += chunk.len() as u64;
        }
        file.sync_all()?;
        // Nothing reads the file in this run, and each direct write would have to evict its pages.
        _ = fadvise(&file, 0, None, Advice::DontNeed);
        Ok(length)
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        let file = File::options().write(true).open(self.path.join(name))?;
        file.set_len(length)?;
        file.sync_all()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn copy(&self, from: &str, to: &str) -> io::Result<()> {
        let from = self.path.join(from);
        let to = self.path.join(to);
        fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_names(&self) -> io::Result<()> {
        self.directory.sync_all()
    }
}
