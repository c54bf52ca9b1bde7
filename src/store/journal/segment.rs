//! One file that is being appended to, through glommio so that the shard does not block.

use std::io;
use std::path::{Path, PathBuf};

use glommio::io::{BufferedFile, Directory};

use super::frame;

pub struct Segment {
    file: BufferedFile,
    pub path: PathBuf,
    pub length: u64,
    pub is_synced: bool,
}

impl Segment {
    pub async fn create(path: PathBuf) -> io::Result<Self> {
        let mut segment =
            Self { file: BufferedFile::create(&path).await?, path, length: 0, is_synced: false };
        let prepare = async {
            segment.append(&frame::header()).await?;
            sync_directory_of(&segment.path).await
        };
        if let Err(error) = prepare.await {
            _ = segment.file.remove().await;
            return Err(error);
        }
        Ok(segment)
    }

    pub async fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.is_synced = false;
        while !bytes.is_empty() {
            let count = self.file.write_at(bytes.to_vec(), self.length).await?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.length += count as u64;
            bytes = &bytes[count..];
        }
        Ok(())
    }

    pub async fn sync(&mut self) -> io::Result<()> {
        if !self.is_synced {
            self.file.fdatasync().await?;
            self.is_synced = true;
        }
        Ok(())
    }

    /// Takes back a failed write, so that what was refused does not appear after a restart.
    /// Returns whether the file is still there.
    pub async fn cut(self, length: u64) -> bool {
        if length <= frame::HEADER_BYTES as u64 {
            return self.file.remove().await.is_err();
        }
        _ = self.file.truncate(length).await;
        _ = self.file.fdatasync().await;
        true
    }
}

/// In order, and stopping at the first that cannot go.
pub async fn remove_all(paths: &[PathBuf]) -> io::Result<()> {
    for path in paths {
        match glommio::io::remove(path).await.map_err(io::Error::from) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => sync_directory_of(path).await?,
        }
    }
    Ok(())
}

async fn sync_directory_of(path: &Path) -> io::Result<()> {
    let directory = Directory::open(path.parent().unwrap_or(path)).await?;
    directory.sync().await?;
    Ok(directory.close().await?)
}
