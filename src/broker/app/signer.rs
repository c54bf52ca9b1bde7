//! Short names for an app's secrets and keys, so that a connection can remember who let it in.

use std::num::NonZeroU32;

use sha2::{Digest, Sha256};

use crate::config::{AppSettings, PublicKey};

/// A secret or a key. For tokens it also covers the audience and the issuer that they must name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Signer(NonZeroU32);

impl Signer {
    fn new(digest: &[u8], salt: u32) -> Self {
        Self(NonZeroU32::new(first_word(digest) ^ salt).unwrap_or(NonZeroU32::MIN))
    }
}

pub struct Signers {
    /// They sign for Pusher's sockets, and are in the order of [`AppSettings::secrets`].
    secrets: Vec<Signer>,
    /// They are in the order of [`AppSettings::token_secrets`].
    token_secrets: Vec<Signer>,
    parties: u32,
}

impl Signers {
    pub(super) fn new(settings: &AppSettings) -> Self {
        let parties = format!("{:?}", (&settings.token_audience, &settings.token_issuer));
        let parties = first_word(&Sha256::digest(parties));
        let named = |secret: &str, salt| Signer::new(&Sha256::digest(secret), salt);
        Self {
            secrets: settings.secrets().map(|secret| named(secret, 0)).collect(),
            token_secrets: settings.token_secrets().map(|secret| named(secret, parties)).collect(),
            parties,
        }
    }

    pub(super) fn of_secret(&self, index: usize) -> Signer {
        self.secrets[index]
    }

    pub(super) fn of_token_secret(&self, index: usize) -> Signer {
        self.token_secrets[index]
    }

    pub(super) fn of_key(&self, key: &PublicKey) -> Signer {
        Signer::new(&key.fingerprint, self.parties)
    }

    pub(super) fn has_secret(&self, signer: Signer) -> bool {
        self.secrets.contains(&signer) || self.token_secrets.contains(&signer)
    }
}

fn first_word(digest: &[u8]) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| digest[index]))
}
