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
use crate::store::journal::Directory;
use crate::time::wall_clock;
use crate::wire::text;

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
    let facts = BufReader::new(progress.wrap_read(file)).split(b'\n').zip(1..).filter_map(|(line, number)| {
        let converted = line.map(|line| (!line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii().is_empty()).then(|| convert(&line, mount, &mut per_millisecond)));
        match converted.transpose()? {
            Ok(Ok(fact)) => {
                imported += 1;
                expired += usize::from(matches!(&fact, Fact::Event { stamp, draft } if stamp.plus(draft.retention.ttl) < now));
                Some(Ok(fact))
            }
            Ok(Err(cause)) => {
                skipped += 1;
                progress.suspend(|| eprintln!("skipped line {number}: {cause}"));
                None
            }
            Err(error) => Some(Err(error)),
        }
    });
    Directory::take(&path)?.import(facts, &revision.apps)?;
    progress.finish_and_clear();
    println!("imported {imported} events into {}, and skipped {skipped} lines", path.display());
    if expired > 0 {
        println!(
            "{expired} are older than the history's ttl; raise that before you serve, or they are dropped"
        );
    }
    Ok(())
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
    if !is_valid_name(&category) || !(1..Stamp::LIMIT.0 / 1000).contains(&timestamp) {
        return Err("the category or the timestamp is out of range".to_owned());
    }
    let mut content =
        content_of("message", data.get(), mount.app).map_err(|failure| failure.cause)?;
    event_id::IMPORTED_ID
        .set(&mut content, &event_id::parse(&id).ok_or("the id is not a UUID")?.as_u128());
    let draft = mount.draft(&category, Arc::new(content));
    let count = per_millisecond.entry((category, timestamp)).or_default();
    *count += 1;
    if *count > 1000 {
        return Err("its category has more than 1000 events in that millisecond".to_owned());
    }
    Ok(Fact::Event { stamp: Stamp(timestamp * 1000 + *count - 1), draft })
}
