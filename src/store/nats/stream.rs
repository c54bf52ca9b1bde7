//! Makes the stream, and keeps an eye on its settings and its leader.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::connection::Fault;
use super::context::Context;
use super::era;
use super::format::Subjects;
use super::jetstream::read_time;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const LEAST_VERSION: [u32; 2] = [2, 12];
const USUAL_REPLICAS: usize = 3;
const STREAM_NOT_FOUND: u32 = 10059;
const NOT_CLUSTERED: u32 = 10074;
const TOO_FEW_SERVERS: u32 = 10005;
/// A channel keeps this many records beyond its history, for the nodes that are catching up.
const SPARE_RECORDS: usize = 1000;
/// The history that a new stream is made for. It is raised when a channel needs more.
const FIRST_HISTORY: usize = 250;

/// How many messages the stream keeps of each subject. It is zero until the stream has been found.
#[derive(Default)]
pub struct Depth {
    present: Cell<usize>,
    wanted: Cell<usize>,
    was_read: Notify,
    is_too_small: Notify,
}

#[derive(Deserialize)]
struct Info {
    config: Value,
    created: String,
    #[serde(default)]
    cluster: Cluster,
    state: State,
}

#[derive(Deserialize)]
struct State {
    first_seq: u64,
}

#[derive(Default, Deserialize)]
struct Cluster {
    leader_since: Option<String>,
}

impl Depth {
    pub async fn await_stream(&self) {
        while self.present.get() == 0 {
            self.was_read.notified().await;
        }
    }

    /// Returns once the stream can hold a history of this many events.
    pub async fn make_room_for(&self, events: usize) {
        let needed = events.saturating_add(SPARE_RECORDS);
        while self.present.get() < needed {
            self.wanted.update(|wanted| wanted.max(needed));
            self.is_too_small.notify_one();
            self.was_read.notified().await;
        }
    }
}

pub async fn keep(cx: Rc<Context>) {
    loop {
        if let Err(fault) = check(&cx).await {
            // The servers elect the leader of their own settings apart from that of the stream.
            if !cx.health.is_up() || cx.depth.present.get() < cx.depth.wanted.get() {
                cx.health.note_fault(&cx, &fault);
            }
            sleep(RETRY_PAUSE).await;
            continue;
        }
        cx.health.set_prepared(true);
        _ = tokio::time::timeout(CHECK_INTERVAL, cx.depth.is_too_small.notified()).await;
    }
}

async fn check(cx: &Rc<Context>) -> Result<(), Fault> {
    let server = cx.connection().server();
    let version = server.version.split('.').map(|part| part.parse().unwrap_or(0));
    if version.lt(LEAST_VERSION) {
        let [major, minor] = LEAST_VERSION;
        let found = server.version;
        return Err(Fault::of(format_args!("it is NATS {found}, and parkd needs {major}.{minor}")));
    }
    let info = match cx.jetstream.call("STREAM.INFO", json!({})).await {
        Err(fault) if fault.has_code(&[STREAM_NOT_FOUND]) => create(cx).await?,
        Err(Fault::NoResponders) if !server.jetstream => {
            return Err(Fault::of("it has no JetStream; start nats-server with --jetstream"));
        }
        result => result?,
    };
    check_settings(cx, &info.config).inspect_err(|_| cx.health.set_prepared(false))?;
    let is_first_check = cx.depth.present.get() == 0;
    let depth = deepen(cx, info.config).await?;
    if is_first_check {
        // These show a missing permission now, and not when the first node has to catch up.
        cx.jetstream.page(Subjects::ERA, 1).await?;
        cx.jetstream.last(Subjects::ERA).await?;
    }
    cx.depth.present.set(depth);
    cx.depth.was_read.notify_waiters();
    let term = info.cluster.leader_since.unwrap_or(server.server_id);
    let created = read_time(&info.created).ok_or(Fault::of("a reply is malformed"))?;
    // This waits for a tick, which needs the stream to be there.
    let confirmed =
        tokio::time::timeout(5 * CHECK_INTERVAL, era::confirm_term(cx, &term, created)).await;
    confirmed.map_err(|_| cx.connection().silence())??;
    era::check_for_purge(cx, info.state.first_seq).await
}

/// The settings that parkd depends on. An operator may change the others.
fn required_settings(cx: &Context) -> Value {
    let subjects = cx.subjects.stored(Subjects::ALL);
    json!({
        "subjects": [subjects],
        "republish": {"src": subjects, "dest": cx.subjects.all_live()},
        "retention": "limits",
        "max_age": 0,
        "discard": "new",
        "allow_direct": true,
        "allow_atomic": true,
        "allow_msg_ttl": true,
        "allow_rollup_hdrs": true,
    })
}

async fn create(cx: &Context) -> Result<Info, Fault> {
    let create_with = async |replicas: usize| {
        let mut config = required_settings(cx);
        config["name"] = json!(cx.subjects.stream);
        config["storage"] = json!("file");
        config["num_replicas"] = json!(replicas);
        config["max_msgs_per_subject"] = json!(FIRST_HISTORY + SPARE_RECORDS);
        cx.jetstream.call("STREAM.CREATE", config).await
    };
    match create_with(cx.url.replicas.unwrap_or(USUAL_REPLICAS)).await {
        Err(fault) if fault.has_code(&[NOT_CLUSTERED]) && cx.url.replicas.is_none() => {
            create_with(1).await
        }
        // A server may only be late, so fewer replicas have to be asked for.
        Err(fault) if fault.has_code(&[TOO_FEW_SERVERS]) => Err(Fault::of(format_args!(
            "cannot make the stream: {fault}; start the other servers, or add replicas=N to the URL"
        ))),
        result => result,
    }
}

fn check_settings(cx: &Context, config: &Value) -> Result<(), Fault> {
    let required = required_settings(cx);
    let mut settings = required.as_object().into_iter().flatten();
    match settings.find(|(name, value)| config[name] != **value) {
        Some((name, value)) => Err(Fault::of(format_args!(
            "the stream {} must have {name} = {value}, and has {}",
            cx.subjects.stream, config[name]
        ))),
        None => Ok(()),
    }
}

/// Returns the depth that the stream then has.
async fn deepen(cx: &Context, mut config: Value) -> Result<usize, Fault> {
    let limit = config["max_msgs_per_subject"].as_u64().filter(|&limit| limit > 0);
    let depth = limit.map_or(usize::MAX, |limit| limit as usize);
    let wanted = cx.depth.wanted.get();
    if depth >= wanted {
        return Ok(depth);
    }
    config["max_msgs_per_subject"] = json!(wanted);
    cx.jetstream.call::<Info>("STREAM.UPDATE", config).await?;
    Ok(wanted)
}
