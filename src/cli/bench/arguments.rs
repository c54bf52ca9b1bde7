//! The flags of `parkd bench`.

use clap::builder::RangedI64ValueParser;

use crate::cli::source::Target;
use crate::config::Span;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_enum, default_value = "ws")]
    pub(super) transport: Transport,
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = above_zero())]
    pub(super) subscribers: u32,
    /// The subscribers are spread evenly over these
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = above_zero())]
    pub(super) channels: u32,
    /// Connections that publish, each one request at a time
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = above_zero())]
    pub(super) publishers: u32,
    /// Events that may be published and not yet delivered to all
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = above_zero())]
    pub(super) window: u32,
    /// Events a second [default: as many as the broker takes]
    #[arg(long, value_name = "N", value_parser = above_zero())]
    pub(super) rate: Option<u32>,
    /// Bytes of data in each event
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub(super) size: usize,
    #[arg(long, value_name = "TIME", default_value = "5s")]
    pub(super) duration: Span,
    /// Start local brokers with 1, 2, 4... shards, and recommend a count
    #[arg(long, conflicts_with_all = ["url", "config", "app"])]
    pub(super) sweep_shards: bool,
    #[command(flatten)]
    pub(super) target: Target,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Transport {
    Ws,
    Sse,
    Stream,
    Poll,
}

impl Transport {
    /// Returns the last segment of the path to subscribe at.
    pub fn route(self) -> &'static str {
        match self {
            Self::Ws => "ws",
            Self::Sse => "sse",
            Self::Stream => "stream",
            Self::Poll => "poll",
        }
    }
}

fn above_zero() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..)
}
