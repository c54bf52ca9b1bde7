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
use crate::broker::{Apps, Fact, FactsByShard};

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
    /// The apps that were skipped earlier, and have had records back from a file that has returned.
    pub returned_apps: BTreeSet<String>,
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
            let state = self.state.as_ref().filter(|_| self.has_returned(number));
            let only_for = state.map(|state| &state.skipped_through);
            let segment = Segment { files, name, listing: self.listing(number), only_for };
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

    fn listed(&self) -> Option<&BTreeMap<u64, Listing>> {
        self.state.as_ref()?.segments.as_ref()
    }

    fn listing(&self, number: u64) -> Option<Listing> {
        self.listed()?.get(&number).copied()
    }

    /// A segment is listed before anything is acknowledged in it. So one that is not listed, and is
    /// older than one that is, holds nothing that the others lack unless they have dropped it. But
    /// where a listed file is missing, an old one may be all that is left of its records.
    fn has_returned(&self, number: u64) -> bool {
        let Some(listed) = self.listed() else { return false };
        let is_superseded = || {
            listed.range(number..).next().is_some()
                && listed.keys().all(|number| self.segments.contains_key(number))
        };
        listed.get(&number).map_or_else(is_superseded, |listing| listing.has_returned)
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
    /// A file that has returned is read only for these apps, each up to where it was skipped. The
    /// other apps may have deleted what it holds.
    only_for: Option<&'a BTreeMap<String, u64>>,
}

impl Segment<'_> {
    fn read(
        &self,
        apps: &Apps,
        facts: &mut FactsByShard,
        findings: &mut Findings,
    ) -> io::Result<Listing> {
        let file = self.files.read(self.name, u64::MAX)?;
        // A killed process may have left records in the page cache alone, and this run will serve
        // them. Cutting the file at its own end syncs it.
        if self.listing.is_some_and(|listing| !listing.is_sealed) {
            self.files.truncate(self.name, file.len() as u64)?;
        }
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
                        if self.is_wanted(&fact, apps, findings) {
                            facts.add(fact);
                        }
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
        Ok(Listing {
            size: file.len() as u64,
            filled: filled as u64,
            is_sealed: true,
            has_returned: self.only_for.is_some(),
        })
    }

    fn is_wanted(&self, fact: &Fact, apps: &Apps, findings: &mut Findings) -> bool {
        let Some(skipped_through) = self.only_for else { return true };
        let Some(id) = fact.channel().map(|channel| apps[channel.app].settings.id()) else {
            return false;
        };
        let is_wanted = skipped_through.get(id).is_some_and(|&through| fact.stamp().0 <= through);
        if is_wanted && !findings.returned_apps.contains(id) {
            findings.returned_apps.insert(id.to_owned());
        }
        is_wanted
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
