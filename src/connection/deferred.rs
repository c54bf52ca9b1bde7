//! The kinds of input that wait for a later part of the turn, or for a later turn.

/// Each kind has a queue and a share of every turn, so none can hold up another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deferred {
    /// A TLS greeting, which costs a key exchange and a signature.
    Handshake,
    Large,
    Medium,
    Small,
}

impl Deferred {
    /// The order in which a turn serves them. Input that shrinks as it is served so goes on at once,
    /// and handshakes come when it is known whether deliveries wait.
    pub const ALL: [Self; 4] = [Self::Large, Self::Medium, Self::Small, Self::Handshake];

    /// The kind for input that may take this much effort.
    pub fn of_effort(units: usize) -> Self {
        const SMALL: usize = 8 * 1024;
        const MEDIUM: usize = 96 * 1024;
        match units {
            ..SMALL => Self::Small,
            SMALL..MEDIUM => Self::Medium,
            MEDIUM.. => Self::Large,
        }
    }
}
