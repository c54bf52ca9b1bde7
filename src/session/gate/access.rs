//! What the gate remembers of one subscriber.

use crate::broker::{AppId, Bucket, Signer};
use crate::session::transport::Transport;

#[derive(Default)]
pub struct Access {
    pub(super) admitted: Option<Admitted>,
    /// Who signed the credentials that its subscriptions rest on. A rotation has two at a time.
    signers: [Option<Signer>; 2],
    pub(super) subscribes: Bucket,
}

#[derive(Clone, Copy)]
pub(super) struct Admitted {
    pub app: AppId,
    pub transport: Transport,
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Good,
    /// It rests on more signers than are remembered, so any reload may have withdrawn one.
    Untracked,
    Revoked,
}

impl Access {
    pub(super) fn admitted(app: AppId, transport: Transport) -> Self {
        let admitted = Some(Admitted { app, transport, standing: Standing::Good });
        Self { admitted, ..Self::default() }
    }

    /// Returns the app whose quota the connection counts against.
    pub fn app(&self) -> Option<AppId> {
        self.admitted.map(|admitted| admitted.app)
    }

    pub fn is_revoked(&self) -> bool {
        self.admitted.is_some_and(|admitted| admitted.standing == Standing::Revoked)
    }

    /// Follows a reload. Returns true if this one has revoked it.
    pub fn review(&mut self, mut is_trusted: impl FnMut(AppId, Signer) -> bool) -> bool {
        let Some(Admitted { app, standing, .. }) = &mut self.admitted else { return false };
        let is_withdrawn = match standing {
            Standing::Good => self.signers.iter().flatten().any(|&it| !is_trusted(*app, it)),
            Standing::Untracked => true,
            Standing::Revoked => false,
        };
        if is_withdrawn {
            *standing = Standing::Revoked;
        }
        is_withdrawn
    }

    pub(super) fn rest_on(&mut self, signer: Signer) {
        match self.signers.iter_mut().find(|slot| slot.is_none_or(|known| known == signer)) {
            Some(slot) => *slot = Some(signer),
            None => self.change_standing(Standing::Good, Standing::Untracked),
        }
    }

    pub(super) fn forget_signers(&mut self) {
        self.signers = [None; 2];
        self.change_standing(Standing::Untracked, Standing::Good);
    }

    fn change_standing(&mut self, from: Standing, to: Standing) {
        if let Some(admitted) = self.admitted.as_mut().filter(|it| it.standing == from) {
            admitted.standing = to;
        }
    }
}
