//! `parkd import`: a golongpoll persistor file becomes a journal.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Exit;
use super::source::Source;
use crate::broker::{Fact, Stamp};
use crate::config::{GolongpollSettings, Preset};
use crate::dialect::golongpoll::event_id;
use crate::session::{Mount, content_of, is_valid_name};
use crate::store::journal::{Directory, OsFiles};
use crate::time::{MICROS_PER_MILLI, wall_clock};
use crate::wire::text;
use crate::wire::text::EncodingError;

#[derive(clap::Args)]
pub struct Arguments {
    /// The persistor's file
    file: PathBuf,
    /// A new directory for the journal [env: PARKD_DATA_DIR]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Import the rest if some events cannot be read
    #[arg(long)]
    skip_unreadable: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(Deserialize)]
struct Line<'a> {
    timestamp: u64,
    category: String,
    #[serde(borrow)]
    data: &'a RawValue,
    id: String,
}

pub fn run(arguments: Arguments) -> Exit {
    let revision = arguments.source.revision()?;
    let path = arguments
        .data_dir
        .or(revision.settings.data_dir.clone())
        .ok_or("name the journal's directory with --data-dir")?;
    let app = arguments.source.app(&revision)?;
    let mounts = revision.settings.mounts.iter();
    let mut mounts = mounts.filter(|mount| revision.settings.app_id_of(mount) == app.settings.id());
    let settings = mounts.find_map(|mount| match &mount.preset {
        Preset::Golongpoll(settings) => Some(settings.clone()),
        _ => None,
    });
    let mount = Mount { settings: &settings.unwrap_or_default(), app };

    let name = arguments.file.display();
    let bytes =
        std::fs::read(&arguments.file).map_err(|error| format!("cannot read {name}: {error}"))?;
    let decoded = text::decode(&bytes);
    let (unit, records) = match &decoded {
        Ok(text) if text.trim_start().starts_with('[') => {
            let items: Vec<&RawValue> =
                serde_json::from_str(text).map_err(|error| format!("{name}: {error}"))?;
            ("item", items.into_iter().map(|item| item.get().as_bytes()).collect())
        }
        Ok(text) => ("line", lines(text.as_bytes())),
        // Only the lines in that encoding are unreadable.
        Err(EncodingError::Legacy { .. }) => ("line", lines(&bytes)),
        Err(error) => return Err(format!("cannot read {name}: {error}").into()),
    };
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}")?;
    let progress = ProgressBar::new(records.len() as u64).with_style(style);
    let mut per_millisecond = HashMap::new();
    let mut facts = Vec::new();
    let mut skipped = 0;
    for (record, number) in progress.wrap_iter(records.into_iter()).zip(1..) {
        match convert(record, mount, &mut per_millisecond) {
            Ok(fact) => facts.push(fact),
            Err(_) if record.trim_ascii().is_empty() => {}
            Err(cause) if arguments.skip_unreadable => {
                skipped += 1;
                progress.suspend(|| eprintln!("skipped {unit} {number}: {cause}"));
            }
            Err(cause) => {
                return Err(format!("nothing was imported, since {unit} {number} cannot be read: {cause}; mend it, or give --skip-unreadable").into());
            }
        }
    }
    progress.finish_and_clear();
    if facts.is_empty() && skipped > 0 {
        return Err(format!("nothing was imported, since no event in {name} can be read").into());
    }
    let now = Stamp(wall_clock().unix_micros);
    let imported = facts.len();
    let expired = facts.iter().filter(|fact| has_expired(fact, now)).count();
    Directory::import(
        Box::new(OsFiles::lock(&path)?),
        facts.into_iter().map(Ok),
        &revision.apps,
        now,
    )?;
    println!("imported {imported} events into {}, and skipped {skipped} {unit}s", path.display());
    if expired > 0 {
        println!(
            "{expired} are older than the history's ttl; \
             raise that before you serve, or they are dropped"
        );
    }
    Ok(())
}

/// A file without any line feed may have carriage returns for its line ends.
fn lines(bytes: &[u8]) -> Vec<&[u8]> {
    let end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    bytes.split(|&byte| byte == end).collect()
}

fn has_expired(fact: &Fact, now: Stamp) -> bool {
    matches!(fact, Fact::Event { stamp, draft } if stamp.plus(draft.retention.ttl) < now)
}

/// Events of one category and millisecond get consecutive microseconds.
fn convert(
    line: &[u8],
    mount: Mount<GolongpollSettings>,
    per_millisecond: &mut HashMap<(String, u64), u64>,
) -> Result<Fact, String> {
    let json = text::decode(line).map_err(|error| error.to_string())?;
    let Line { timestamp, category, data, id } =
        serde_json::from_str(&json).map_err(|error| error.to_string())?;
    if !is_valid_name(&category) || !(1..Stamp::LIMIT.0 / MICROS_PER_MILLI).contains(&timestamp) {
        return Err("the category or the timestamp is out of range".to_owned());
    }
    let mut content =
        content_of("message", data.get(), mount.app).map_err(|failure| failure.cause)?;
    let id = event_id::parse(&id).ok_or("the id is not a UUID")?;
    event_id::IMPORTED_ID.set(&mut content, &id.as_u128());
    let draft = mount.draft(&category, Arc::new(content));
    let count = per_millisecond.entry((category, timestamp)).or_default();
    *count += 1;
    if *count > MICROS_PER_MILLI {
        return Err(format!(
            "its category has more than {MICROS_PER_MILLI} events in that millisecond"
        ));
    }
    Ok(Fact::Event { stamp: Stamp(timestamp * MICROS_PER_MILLI + *count - 1), draft })
}
