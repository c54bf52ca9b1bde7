//! A count of the work that a shard does, so that a turn can be bounded without reading a clock.
//!
//! The unit is the work of parsing or writing one byte, which takes a nanosecond or two.

#[derive(Default)]
pub struct Effort {
    spent: u64,
    /// Loops over a client's input stop when `spent` has reached this.
    limit: u64,
}

impl Effort {
    /// What any message, request or call of a session costs besides its bytes.
    pub const STEP: usize = 512;
    /// What a subscription or a request to an owner costs, here and at the owner.
    pub const OPERATION: usize = 1024;
    /// What one connection may do before the others have had their turn.
    pub const QUANTUM: usize = 16 * 1024;

    /// All the work so far. Only differences mean anything.
    pub fn spent(&self) -> u64 {
        self.spent
    }

    pub fn spend(&mut self, units: usize) {
        self.spent += units as u64;
    }

    /// Begins the work for one connection.
    pub fn allow(&mut self, units: usize) {
        self.limit = self.spent + units as u64;
    }

    pub fn has_left(&self) -> bool {
        self.spent < self.limit
    }
}
