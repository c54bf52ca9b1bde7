//! Threads that notice what no signal tells of: renewed certificates, new apps and keys, shedding.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use xxhash_rust::xxh3::xxh3_64;

use super::reloader::Reloader;
use crate::abort::AbortOnPanic;
use crate::broker::Revision;
use crate::outbound::{AppList, KeySets};

const INTERVAL: Duration = Duration::from_secs(1);
/// Shedding has ended when nobody was turned away for this long.
const CALM: Duration = Duration::from_secs(5);
/// A start waits this long for the first apps and keys, so that a quick backend causes no refusals.
const FIRST_STEP_PATIENCE: Duration = Duration::from_secs(1);

/// The threads end soon after the reloader has been dropped.
pub fn start(reloader: &Arc<Reloader>) -> io::Result<()> {
    let mut certificate = CertificateWatch::default();
    let mut shedding = SheddingWatch::default();
    certificate.check(reloader);
    repeat("watch", reloader, move |reloader| {
        if let Some(reloader) = reloader.upgrade() {
            certificate.check(&reloader);
            shedding.check(&reloader.revision());
        }
        INTERVAL
    })?;
    if reloader.revision().settings.apps_from.url.is_some() {
        let mut apps = AppsWatch::default();
        repeat("apps", reloader, move |reloader| apps.check(reloader).unwrap_or_default())?;
    }
    let mut key_sets = KeySets::new();
    repeat("keys", reloader, move |reloader| {
        check_keys(&mut key_sets, reloader).unwrap_or_default()
    })
}

/// Returns the pause before the next check. It does not keep the server alive while it waits.
fn check_keys(key_sets: &mut KeySets, reloader: &Weak<Reloader>) -> Option<Duration> {
    let next_check = Instant::now() + INTERVAL;
    reloader.upgrade().inspect(|it| key_sets.refresh(&it.revision().apps, &it.outbound))?;
    if key_sets.collect(next_check)
        && let Err(error) = reloader.upgrade()?.note_withdrawn_key()
    {
        tracing::error!("the clients of a withdrawn key were not closed: {error}");
    }
    Some(next_check.saturating_duration_since(Instant::now()))
}

/// `step` returns the pause before the next one. This waits a little for the first.
fn repeat(
    name: &str,
    reloader: &Arc<Reloader>,
    mut step: impl FnMut(&Weak<Reloader>) -> Duration + Send + 'static,
) -> io::Result<()> {
    let reloader = Arc::downgrade(reloader);
    let (tried, first_try) = crossbeam_channel::bounded(1);
    let run = move || {
        let _guard = AbortOnPanic;
        while reloader.strong_count() > 0 {
            let pause = step(&reloader);
            _ = tried.try_send(());
            thread::sleep(pause);
        }
    };
    thread::Builder::new().name(name.into()).spawn(run)?;
    _ = first_try.recv_timeout(FIRST_STEP_PATIENCE);
    Ok(())
}

/// Compares contents and not times, which also sees through swapped symbolic links.
#[derive(Default)]
struct CertificateWatch {
    tried: Option<[u64; 2]>,
    seen: Option<[u64; 2]>,
}

impl CertificateWatch {
    fn check(&mut self, reloader: &Reloader) {
        let tls = &reloader.revision().settings.tls;
        let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) else { return };
        let digests = [certificate, key].map(|path| xxh3_64(&fs::read(path).unwrap_or_default()));
        // The two files are not written at one stroke, so they have to be the same twice.
        let is_settled = self.seen.replace(digests) == Some(digests);
        if *self.tried.get_or_insert(digests) != digests && is_settled {
            self.tried = Some(digests);
            match reloader.reload_certificate() {
                Ok(()) => tracing::info!("reloaded the certificate"),
                Err(error) => tracing::error!("the certificate was not reloaded: {error}"),
            }
        }
    }
}

#[derive(Default)]
struct SheddingWatch {
    total: u64,
    /// The total before it began, and when it last rose.
    shedding: Option<(u64, Instant)>,
}

impl SheddingWatch {
    fn check(&mut self, revision: &Revision) {
        let before = std::mem::replace(&mut self.total, revision.node.health.shed.load(Relaxed));
        if self.total > before {
            if self.shedding.is_none() {
                let limit = revision.descriptors.for_connections;
                tracing::warn!("shedding new subscribers, since {limit} connections are the limit");
            }
            self.shedding =
                Some((self.shedding.map_or(before, |(first, _)| first), Instant::now()));
        } else if let Some((first, _)) = self.shedding.take_if(|(_, at)| at.elapsed() > CALM) {
            tracing::info!("shedding has ended, after {} connections", self.total - first);
        }
    }
}

#[derive(Default)]
struct AppsWatch {
    list: AppList,
    last_fault: Option<String>,
}

impl AppsWatch {
    /// Returns the pause before the next check. It does not keep the server alive while it waits.
    fn check(&mut self, reloader: &Weak<Reloader>) -> Option<Duration> {
        let source = reloader.upgrade()?.revision().settings.apps_from.clone();
        let outbound = reloader.upgrade()?.outbound.clone();
        let fetched = self.list.fetch(&source, |call| outbound.call(call));
        let reloader = reloader.upgrade()?;
        let applied = fetched.and_then(|apps| {
            let Some(apps) = apps else { return Ok(()) };
            let count = apps.len();
            reloader.set_fetched_apps(apps).map_err(|error| error.to_string())?;
            tracing::info!("took a list of {count} app(s) from [apps_from]");
            Ok(())
        });
        let revision = reloader.revision();
        match applied {
            Ok(()) => self.last_fault = None,
            Err(fault) => {
                self.list.forget();
                revision.node.health.app_list_failures.fetch_add(1, Relaxed);
                if self.last_fault.replace(fault.clone()).as_ref() != Some(&fault) {
                    tracing::error!(
                        "the apps stay as they are, since [apps_from] has failed: {fault}"
                    );
                }
            }
        }
        let interval = source.interval.0;
        Some(if revision.settings.awaits_apps() { interval.min(INTERVAL) } else { interval })
    }
}
