//! Why a data directory cannot be used.

use std::io;
use std::path::PathBuf;

use super::frame::FORMAT;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0} is in use by another parkd; stop that one, or choose another --data-dir")]
    InUse(PathBuf),
    #[error("{0} has journal format {1}, and this parkd reads up to {FORMAT}; use a newer parkd")]
    Newer(PathBuf, u32),
    #[error("{0} already holds a journal; import into a new directory")]
    NotEmpty(PathBuf),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}
