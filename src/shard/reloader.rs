//! Replaces the settings of running shards. A signal, a file or the apps' backend may be the cause.

use std::sync::{Arc, Mutex, MutexGuard};

use rustls::ServerConfig;

use super::control::Control;
use super::doorbell::Doorbell;
use super::host::StartError;
use crate::broker::Revision;
use crate::config::{AppSettings, Settings};
use crate::outbound::{Outbound, webhook};

/// Each method changes nothing if it returns an error.
pub struct Reloader {
    pub outbound: Arc<Outbound>,
    current: Mutex<Arc<Revision>>,
    control: Arc<Control>,
}

impl Reloader {
    pub fn new(first: Arc<Revision>, control: Arc<Control>) -> Self {
        let outbound = Arc::new(Outbound::new(first.descriptors.for_outbound));
        Self { outbound, current: Mutex::new(first), control }
    }

    pub fn revision(&self) -> Arc<Revision> {
        self.lock().clone()
    }

    pub fn reload(&self, mut settings: Settings) -> Result<(), StartError> {
        let mut current = self.lock();
        settings.check_as_successor_of(&current.settings)?;
        let fixed = settings.keep_fixed(&current.settings);
        settings.keep_fetched_apps(&current.settings)?;
        let tls = settings.tls.load()?;
        self.replace(&mut current, settings, tls)?;
        fixed.iter().for_each(|key| tracing::warn!("a change of `{key}` needs a restart"));
        current.settings.warn_of_risks();
        Ok(())
    }

    pub fn reload_certificate(&self) -> Result<(), StartError> {
        let mut current = self.lock();
        let settings = current.settings.clone();
        let tls = settings.tls.load()?;
        self.replace(&mut current, settings, tls)
    }

    /// Has the shards look at their clients again, as they do after any reload.
    pub fn note_withdrawn_key(&self) -> Result<(), StartError> {
        let mut current = self.lock();
        let settings = current.settings.clone();
        let tls = current.tls.clone();
        self.replace(&mut current, settings, tls)
    }

    pub fn set_fetched_apps(&self, apps: Vec<AppSettings>) -> Result<(), StartError> {
        let mut current = self.lock();
        let mut settings = current.settings.clone();
        settings.set_fetched_apps(apps)?;
        let tls = current.tls.clone();
        self.replace(&mut current, settings, tls)
    }

    fn replace(
        &self,
        current: &mut Arc<Revision>,
        settings: Settings,
        tls: Option<Arc<ServerConfig>>,
    ) -> Result<(), StartError> {
        settings.check_apps_as_successor_of(&current.settings)?;
        settings.check()?;
        let next = Arc::new(current.with_settings(settings, tls));
        webhook::start(&next, &self.outbound)?;
        current.replace_with(next.clone());
        *current = next;
        self.control.doorbells.iter().for_each(Doorbell::ring);
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Arc<Revision>> {
        self.current.lock().expect("nothing panics while it holds the revision")
    }
}
