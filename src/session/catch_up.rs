//! The loop in which a stream reads: page by page while it is behind, and then as events come.

use super::context::{Context, Wake};
use crate::broker::Budget;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// The first page goes out at once, together with the stream's opening.
    Starting,
    /// A page is read whenever the last one has gone out, so a long backlog is never queued whole.
    CatchingUp,
    /// Every event is taken as it comes, whether or not the client keeps up.
    Live,
}

impl Pace {
    /// Whether the last page has yet to go out. If so, the session is woken when it has.
    pub fn must_wait(self, cx: &mut Context) -> bool {
        let must_wait = self == Self::CatchingUp && !cx.out.is_clear();
        if must_wait {
            *cx.wake = Wake::WhenDrained;
        }
        must_wait
    }

    /// Calls `put_run` until it returns false, and returns the pace for the next time. Each call
    /// reads at most one run within the budget, and writes it.
    #[must_use]
    pub fn read(
        self,
        cx: &mut Context,
        mut put_run: impl FnMut(&mut Context, &mut Budget) -> bool,
    ) -> Self {
        let mut budget = if self == Self::Live { Budget::UNLIMITED } else { Budget::PAGE };
        while put_run(cx, &mut budget) {}
        if !budget.is_spent() {
            return Self::Live;
        }
        *cx.wake = Wake::WhenDrained;
        Self::CatchingUp
    }
}
