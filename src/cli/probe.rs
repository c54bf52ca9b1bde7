//! `parkd probe`: both ends of finding out how long a request may be held.

use std::error::Error;
use std::time::{Duration, Instant};

use super::{Exit, request, serve};
use crate::config::{Address, Config, Count, MountSettings, ProbeSettings, Settings, Span};
use crate::outbound::Blocking;

const MAX_ATTEMPTS: usize = 12;
/// The broker holds no poll for longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(110);
/// A request that fails sooner than this was not cut by a proxy's limit.
const SHORTEST_HOLD: Duration = Duration::from_millis(100);
/// The response may come this long after the hold is over.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);
/// The response may come this much early, since two clocks measure the hold.
const TOLERANCE_MILLIS: u128 = 10;
/// The recommended wait is this part of a hold that survived.
const WAIT_PERCENT: u32 = 80;
/// The next attempt holds for this part of the time after which the last one was cut.
const RETRY_PERCENT: u32 = 90;

#[derive(clap::Args)]
pub struct Arguments {
    /// Address to listen on
    #[arg(long, visible_alias = "bind", value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: Address,
    /// Respond after this long [default: never]
    #[arg(long, visible_alias = "timeout", value_name = "TIME")]
    hold: Option<Span>,
    /// Status of the response [default: 200]
    #[arg(long)]
    status: Option<Count<200, 599>>,
    /// Body of the response
    #[arg(long, default_value = "")]
    payload: String,
    /// Send the head at once
    #[arg(long, visible_alias = "write-header-early")]
    early_headers: bool,
    /// Send keep-alive bytes this often
    #[arg(long, value_name = "TIME", requires = "early_headers")]
    keepalive_interval: Option<Span>,
    /// The keep-alive bytes [default: a space]
    #[arg(long, value_name = "TEXT")]
    keepalive_payload: Option<String>,
    /// Be the client: find the longest hold that survives the way to the probe at this URL
    #[arg(long, value_name = "URL")]
    against: Option<String>,
    /// The longest hold to try
    #[arg(long, value_name = "TIME", default_value = "140s", requires = "against")]
    max: Span,
}

pub fn run(arguments: Arguments) -> Exit {
    if let Some(url) = &arguments.against {
        return measure(url, arguments.max.0);
    }
    let mount = MountSettings::probe(ProbeSettings {
        hold: arguments.hold,
        status: arguments.status,
        payload: arguments.payload,
        early_headers: arguments.early_headers,
        keepalive_interval: arguments.keepalive_interval,
        keepalive_payload: arguments.keepalive_payload,
        ..ProbeSettings::default()
    })?;
    let config = Config(Settings::only(mount)?).listen(arguments.listen.0).shards(1)?;
    serve::until_signal(
        || Ok(config.clone()),
        |server| format!("parkd is holding requests on http://{}\n", server.local_addr()),
    )
}

/// A proxy cuts a request at its limit, so each failure tells what to try next.
fn measure(url: &str, longest: Duration) -> Exit {
    let client = Blocking::new()?;
    let mut hold = longest;
    for _ in 0..MAX_ATTEMPTS {
        println!("holding for {hold:.1?}...");
        let started = Instant::now();
        let Err(cause) = attempt(&client, url, hold) else {
            let wait = (hold * WAIT_PERCENT / 100).min(LONGEST_WAIT).as_secs();
            println!("A hold of {hold:.1?} survives. Use wait={wait}.");
            return Ok(());
        };
        let lasted = started.elapsed();
        if lasted < SHORTEST_HOLD {
            return Err(format!("the request failed at once: {cause}").into());
        }
        println!("  ended after {lasted:.1?}: {cause}");
        hold = if lasted < hold { lasted * RETRY_PERCENT / 100 } else { hold / 2 };
    }
    Err(format!("no hold survived in {MAX_ATTEMPTS} attempts").into())
}

fn attempt(client: &Blocking, url: &str, hold: Duration) -> Result<(), Box<dyn Error>> {
    let started = Instant::now();
    let millis = hold.as_millis();
    let call = request::get(url, &[("hold", &format!("{millis}ms"))], hold + RESPONSE_TIMEOUT)?;
    let response = client.call(call)?;
    if !response.headers.contains_key("x-parkd-probe") {
        return Err(format!("status {}, and not from a probe", response.status).into());
    }
    if started.elapsed().as_millis() + TOLERANCE_MILLIS < millis {
        return Err("the response ended early".into());
    }
    Ok(())
}
