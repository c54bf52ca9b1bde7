//! Mounts: the HTTP interfaces of other servers, on one app's channels.

mod common;
mod directives;
mod golongpoll;
mod probe;
mod push_stream;
mod table;
pub use common::{ChannelSettings, PublishAccess, Route};
pub use directives::{Escape, Piece, Variable};
pub use golongpoll::GolongpollSettings;
pub use probe::ProbeSettings;
pub use push_stream::PushStreamSettings;
pub use table::{Claim, MountSettings, NOT_OF_PRESET, Preset, TableError};
