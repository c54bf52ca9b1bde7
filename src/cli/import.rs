//! `parkd import`: a golongpoll persistor file becomes a journal.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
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

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(clap::Args)]
pub struct Arguments {
    /// The persistor's file
    file: PathBuf,
    /// A new directory for the journal [env: PARKD_DATA_DIR]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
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

    let file = File::open(&arguments.file)
        .map_err(|error| format!("cannot read {}: {error}", arguments.file.display()))?;
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}")?;
    let progress = ProgressBar::new(file.metadata()?.len()).with_style(style);
    let mut per_millisecond = HashMap::new();
    let mut imported = 0;
    let mut skipped = 0;
    let mut expired = 0;
    let now = Stamp(wall_clock().unix_micros);
    let lines = BufReader::new(progress.wrap_read(file)).split(b'\n');
    let facts = lines.zip(1..).filter_map(|(line, number)| {
        let line = match line {
            Ok(line) if is_blank(&line) => return None,
            Ok(line) => line,
            Err(error) => return Some(Err(error)),
        };
        match convert(&line, mount, &mut per_millisecond) {
            Ok(fact) => {
                imported += 1;
                if has_expired(&fact, now) {
                    expired += 1;
                }
                Some(Ok(fact))
            }
            Err(cause) => {
                skipped += 1;
                progress.suspend(|| eprintln!("skipped line {number}: {cause}"));
                None
            }
        }
    });
    Directory::import(
        Box::new(OsFiles::lock(&path)?),
        facts,
        &revision.apps,
        Stamp(wall_clock().unix_micros),
    )?;
    progress.finish_and_clear();
    println!("imported {imported} events into {}, and skipped {skipped} lines", path.display());
    if expired > 0 {
        println!(
            "{expired} are older than the history's ttl; \
             raise that before you serve, or they are dropped"
        );
    }
    Ok(())
}

fn is_blank(line: &[u8]) -> bool {
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii().is_empty()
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
