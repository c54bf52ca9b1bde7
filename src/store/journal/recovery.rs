//! Reading a data directory back, and finding out whether anything is missing from it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use super::disk::FileSystem;
use super::error::StoreError;
use super::frame::{FORMAT, Piece};
use super::record::Unreadable;
use super::state::{DRAFT_ENDING, Listing, STATE_NAME, State, segment_name};
use super::{frame, record};
use crate::broker::{Apps, FactsByShard};

/// What a directory holds, by its names and its `state`.
pub struct Inventory {
    pub state: Option<State>,
    /// The names of the segments to read, by number.
    pub segments: BTreeMap<u64, String>,
    /// Files that an interrupted run has left half written.
    pub drafts: Vec<String>,
    pub highest_number: u64,
}

/// What reading the segments has brought to light.
#[derive(Default)]
pub struct Findings {
    /// Whether an acknowledged event may be missing.
    pub has_loss: bool,
    /// How many records were skipped of each app that is not configured.
    pub unknown_apps: BTreeMap<String, usize>,
    /// Each segment as it was found.
    pub segments: BTreeMap<u64, Listing>,
}

impl Inventory {
    /// Changes nothing, so a directory that is refused stays as it is.
    pub fn take(files: &dyn FileSystem) -> Result<Self, StoreError> {
        let at = |name: &str, error| StoreError::Io(files.path().join(name), error);
        let mut inventory =
            Self { state: None, segments: BTreeMap::new(), drafts: Vec::new(), highest_number: 0 };
        for name in files.list().map_err(|error| at("", error))? {
            let (stem, ending) = name.split_once('.').unwrap_or_default();
            let number = stem.parse::<u64>().ok();
            let segment = number.filter(|_| ending == "journal");
            inventory.highest_number = inventory.highest_number.max(number.unwrap_or(0));
            if segment.is_some() || name == STATE_NAME {
                let header = files
                    .read(&name, frame::HEADER_BYTES as u64)
                    .map_err(|error| at(&name, error))?;
                if let Some(format) = frame::format_of(&header).filter(|&format| format > FORMAT) {
                    return Err(StoreError::Newer(files.path().join(name), format));
                }
            }
            if let Some(number) = segment {
                inventory.segments.insert(number, name);
            } else if name == STATE_NAME {
                inventory.state =
                    State::parse(&files.read(&name, u64::MAX).map_err(|error| at(&name, error))?);
            } else if number.is_some() && name.ends_with(DRAFT_ENDING) {
                inventory.drafts.push(name);
            }
        }
        if let Some(state) = &inventory.state {
            inventory.segments.retain(|number, _| !state.obsolete.contains(number));
            let known = state.segments.iter().flat_map(BTreeMap::keys).chain(&state.obsolete);
            inventory.highest_number =
                known.fold(inventory.highest_number, |highest, &number| highest.max(number));
        }
        Ok(inventory)
    }

    /// Reads every fact into `facts`, and logs whatever is missing or damaged.
    pub fn read(
        &self,
        files: &dyn FileSystem,
        apps: &Apps,
        facts: &mut FactsByShard,
    ) -> Result<Findings, StoreError> {
        let mut findings =
            Findings { has_loss: self.is_incomplete(files.path()), ..Findings::default() };
        for (&number, name) in &self.segments {
            let segment = Segment { files, name, listing: self.listing(number) };
            let found = segment.read(apps, facts, &mut findings);
            let found = found.map_err(|error| StoreError::Io(files.path().join(name), error))?;
            // Format 1 has no list, but a clean stop left each of its segments whole.
            let is_clean_format_1 =
                self.state.as_ref().is_some_and(|state| state.segments.is_none() && state.is_clean);
            let is_cut = match segment.listing {
                Some(listed) => found.size < listed.size || found.filled < listed.filled,
                None => found.size == 0 || (is_clean_format_1 && found.filled < found.size),
            };
            if is_cut {
                tracing::error!("{} has lost its end", files.path().join(name).display());
                findings.has_loss = true;
            }
            findings.segments.insert(number, found);
        }
        for (id, count) in &findings.unknown_apps {
            tracing::warn!(
                "skipped {count} records of the app {id:?}, which is not configured; see *.unknown-app"
            );
        }
        Ok(findings)
    }

    fn listing(&self, number: u64) -> Option<Listing> {
        self.state.as_ref()?.segments.as_ref()?.get(&number).copied()
    }

    /// Whether the names and the state alone show that something may be missing.
    fn is_incomplete(&self, path: &Path) -> bool {
        let Some(state) = &self.state else {
            if !self.segments.is_empty() {
                tracing::error!("{} is missing or damaged", path.join(STATE_NAME).display());
            }
            return !self.segments.is_empty();
        };
        let Some(listed) = &state.segments else {
            return self.segments.is_empty() || !(state.is_clean || state.is_strict);
        };
        let mut is_incomplete = !(state.is_clean || state.is_strict);
        for &number in listed.keys().filter(|number| !self.segments.contains_key(number)) {
            tracing::error!("{} is missing", path.join(segment_name(number)).display());
            is_incomplete = true;
        }
        is_incomplete
    }
}

/// The apps that have records in a directory, and are not among `apps`.
pub fn stored_app_ids(files: &dyn FileSystem, apps: &Apps) -> Result<BTreeSet<String>, StoreError> {
    let mut ids = BTreeSet::new();
    for name in Inventory::take(files)?.segments.values() {
        let file = files
            .read(name, u64::MAX)
            .map_err(|error| StoreError::Io(files.path().join(name), error))?;
        for piece in frame::pieces(&file) {
            if let Piece::Record { payload, .. } = piece
                && let Err(Unreadable::UnknownApp(id)) = record::read(payload, apps)
                && !ids.contains(id)
            {
                ids.insert(id.to_owned());
            }
        }
    }
    Ok(ids)
}

struct Segment<'a> {
    files: &'a dyn FileSystem,
    name: &'a str,
    listing: Option<Listing>,
}

impl Segment<'_> {
    fn read(
        &self,
        apps: &Apps,
        facts: &mut FactsByShard,
        findings: &mut Findings,
    ) -> io::Result<Listing> {
        let file = self.files.read(self.name, u64::MAX)?;
        let path = self.files.path().join(self.name);
        let sealed_at =
            self.listing.filter(|listing| listing.is_sealed).map(|listing| listing.filled);
        let mut filled = sealed_at.map_or(file.len(), |end| file.len().min(end as usize));
        let mut has_unknown_app = false;
        for piece in frame::pieces(&file[..filled]) {
            let damage = match piece {
                Piece::Padding => continue,
                Piece::Record { offset, payload } => match record::read(payload, apps) {
                    Ok(fact) => {
                        facts.add(fact);
                        continue;
                    }
                    Err(Unreadable::UnknownApp(id)) => {
                        *findings.unknown_apps.entry(id.to_owned()).or_default() += 1;
                        has_unknown_app = true;
                        continue;
                    }
                    Err(Unreadable::Malformed) => offset..offset + payload.len(),
                },
                Piece::Torn(offset) => {
                    if file[offset..filled].iter().any(|&byte| byte != 0) {
                        tracing::warn!(
                            "ignoring a torn record in {} at offset {offset}",
                            path.display()
                        );
                    }
                    filled = offset;
                    continue;
                }
                Piece::Damage(range) => range,
            };
            let kept = self.set_aside("damaged")?;
            tracing::error!(
                "{} is damaged at offset {}, for {} bytes; it is kept as {}",
                path.display(),
                damage.start,
                damage.len(),
                kept.display()
            );
            findings.has_loss = true;
        }
        if has_unknown_app {
            self.set_aside("unknown-app")?;
        }
        Ok(Listing { size: file.len() as u64, filled: filled as u64, is_sealed: true })
    }

    /// Keeps the segment beyond the next checkpoint, under another ending.
    fn set_aside(&self, ending: &str) -> io::Result<PathBuf> {
        let kept = self.name.replace("journal", ending);
        if !self.files.list()?.contains(&kept) {
            self.files.copy(self.name, &kept)?;
        }
        Ok(self.files.path().join(kept))
    }
}
