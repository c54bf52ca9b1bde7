//! From a subscriber's request or message to its permits.

use std::borrow::Cow;

use super::admission::{admit, check_origin};
use super::admission_error::AdmissionError;
use super::tokens::check_grant;
use crate::broker::channel::USER_PREFIX;
use crate::broker::{App, Signer, TO_USER_PREFIX, Token, is_presence, needs_authorization};
use crate::config::{PushStreamSettings, Rate};
use crate::session::context::Context;
use crate::session::failure::Failure;
use crate::session::handler::Ending;
use crate::session::signature::granted_by;
use crate::session::socket_id::SocketId;
use crate::session::transport::Transport;
use crate::wire::http::Request;

/// Unless its app says otherwise, a connection may ask for this many channels in a burst, and
/// regains them over this time.
const USUAL_SUBSCRIBES: usize = 2000;
const USUAL_SUBSCRIBES_SECONDS: u64 = 100;

/// A request or a message of a subscriber that is within its app's limits.
pub struct Pass<'a> {
    pub app: &'a App,
    /// A request has paid for all its channels by being admitted.
    is_message: bool,
}

/// The right to subscribe to one channel.
pub struct SubscribePermit<'a> {
    pub(super) app: &'a App,
    name: Cow<'a, str>,
}

/// What a subscriber shows for a channel. A public one needs nothing.
pub enum Proof<'a> {
    Token(Option<&'a Token>),
    /// Pusher's signature on the socket, the channel and maybe `data`.
    Signature {
        socket: SocketId,
        auth: &'a str,
        data: Option<&'a str>,
        user: Option<&'a str>,
    },
    /// A mount's setting opens its own events channel.
    Mount(&'a PushStreamSettings, Option<&'a Token>),
}

/// A Pusher connection has shown its backend's signature on a user.
pub struct SignedIn<'a>(&'a App);

impl SubscribePermit<'_> {
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl<'a> SignedIn<'a> {
    /// Permits the internal channel of the user, or of one on its signed watchlist.
    pub fn permit(&self, user: &str) -> SubscribePermit<'a> {
        SubscribePermit { app: self.0, name: format!("{USER_PREFIX}{user}").into() }
    }
}

impl<'a> Pass<'a> {
    /// Counts the connection against the app until its session ends.
    pub fn for_request(
        cx: &mut Context,
        request: &Request,
        app: &'a App,
        transport: Transport,
    ) -> Result<Self, AdmissionError> {
        check_origin(request, app)?;
        admit(cx, app, transport)?;
        Ok(Self { app, is_message: false })
    }

    /// For a session without a socket. Each of its requests has its origin checked where it lands.
    pub fn for_tunnel(cx: &mut Context, app: &'a App) -> Result<Self, AdmissionError> {
        admit(cx, app, Transport::PusherFallback)?;
        Ok(Self { app, is_message: false })
    }

    /// For a message on a connection that was admitted, and whose credentials still hold.
    pub fn for_message(cx: &Context<'a>) -> Result<Self, Failure> {
        match cx.access.app().filter(|_| !cx.access.is_revoked()) {
            Some(app) => Ok(Self { app: &cx.apps[app], is_message: true }),
            None => Err(Failure::new(401, Ending::Revoked)),
        }
    }

    pub fn permit(
        &self,
        cx: &mut Context,
        name: Cow<'a, str>,
        proof: Proof,
    ) -> Result<SubscribePermit<'a>, Failure> {
        let about = |failure: Failure| failure.about(&name);
        if self.is_message {
            self.charge_connection(cx).map_err(about)?;
        }
        if needs_authorization(self.app, &name)
            && let Some(signer) = self.check(cx, &name, proof).map_err(about)?
        {
            cx.access.rest_on(signer);
        }
        Ok(SubscribePermit { app: self.app, name })
    }

    pub fn sign_in(
        &self,
        cx: &mut Context,
        socket: SocketId,
        auth: &str,
        user_data: &str,
    ) -> Option<SignedIn<'a>> {
        let signer = granted_by(self.app, auth, &[&socket.to_string(), "::user::", user_data])?;
        cx.access.rest_on(signer);
        Some(SignedIn(self.app))
    }

    /// Has the connection end when the token's signer is withdrawn. A permit does that by itself.
    pub fn rest_on(&self, cx: &mut Context, token: &Token) {
        cx.access.rest_on(token.signer());
    }

    /// For a token that allows all that the connection's earlier ones did.
    pub fn rest_only_on(&self, cx: &mut Context, token: &Token) {
        cx.access.forget_signers();
        self.rest_on(cx, token);
    }

    fn charge_connection(&self, cx: &Context) -> Result<(), Failure> {
        let settings = &self.app.settings;
        let rate = settings.rates.subscribes_per_connection.unwrap_or_else(|| {
            let channels = settings.quotas.channels.map_or(0, |quota| quota.0);
            Rate::new(USUAL_SUBSCRIBES.max(2 * channels), USUAL_SUBSCRIBES_SECONDS)
        });
        if cx.access.subscribes.take(rate, 1, cx.now.moment).is_refusal() {
            let cause =
                "this connection subscribes too often (see rates.subscribes_per_connection)";
            return Err(Failure::new(429, cause));
        }
        Ok(())
    }

    /// Returns the signer that the permit rests on, if there is one.
    fn check(&self, cx: &Context, name: &str, proof: Proof) -> Result<Option<Signer>, Failure> {
        match proof {
            Proof::Mount(settings, _)
                if settings.allow_connections_to_events_channel
                    && settings.events_channel() == Some(name) =>
            {
                Ok(None)
            }
            Proof::Token(token) | Proof::Mount(_, token) => {
                check_grant(cx, token, self.app, name).map(Some)
            }
            // Nothing signs this subscription, so only that user may make it.
            Proof::Signature { user, .. } if let Some(id) = name.strip_prefix(TO_USER_PREFIX) => {
                let refusal = || Failure::new(401, "sign in as this user first");
                if user == Some(id) { Ok(None) } else { Err(refusal()) }
            }
            Proof::Signature { socket, auth, data, .. } => {
                let socket = socket.to_string();
                let with_data = |data| granted_by(self.app, auth, &[&socket, ":", name, ":", data]);
                // On a presence channel the data names the member, so it has to be signed.
                let may_omit_data = data.is_none() || !is_presence(name);
                let without_data = || granted_by(self.app, auth, &[&socket, ":", name]);
                let signer =
                    data.and_then(with_data).or_else(|| may_omit_data.then(without_data)?);
                let refusal = || Failure::new(401, "Invalid signature for this socket and channel");
                signer.ok_or_else(refusal).map(Some)
            }
        }
    }
}
