//! Writes a record, and finds out whether it was stored.
//!
//! A record is guarded by the one before it, so it can be sent any number of times. The next record
//! that the node hears settles the matter: it is this one, or this one can never be stored.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::sleep;

use super::load;
use super::plan::Write;
use super::state::Tracked;
use crate::store::nats::connection::Fault;
use crate::store::nats::context::Context;
use crate::store::nats::format::{Shift, Subjects};
use crate::store::nats::jetstream::{GUARD_FAILED, Guard};

/// A record that is stored is heard within this time, unless it was lost on its way.
const ECHO_TIMEOUT: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub enum Outcome {
    Stored(Shift),
    /// Another record has taken its place.
    Overtaken,
    /// The node has missed records, and this may be among them.
    Unknown,
}

pub async fn write(cx: &Rc<Context>, tracked: &Tracked, mut write: Write) -> Outcome {
    // Hearing the record is enough where no refusal is likely and no webhook hangs on it.
    let mut is_routine = write.leading.is_empty() && write.hooks.is_empty();
    let (moves, breaks) = {
        let mut state = tracked.state.borrow_mut();
        state.open_write(write.id, std::mem::take(&mut write.hooks));
        is_routine &= state.is_current(cx);
        (state.moves, state.breaks)
    };
    let mut doubtful_sends = 0;
    let send = async {
        cx.depth.make_room_for(write.history_events).await;
        if is_routine && tracked.state.borrow().moves == moves {
            doubtful_sends += 1;
            let connects = cx.connection().connects();
            send_once(cx, tracked, &write).await;
            // On one connection the tick was behind the record, which therefore was not stored.
            doubtful_sends -= u32::from(cx.connection().connects() == connects);
        }
        Box::pin(keep_sending(cx, tracked, &write, moves, &mut doubtful_sends)).await
    };
    tokio::select! {
        biased;
        () = await_move(tracked, moves) => {}
        () = send => {}
    }
    let state = tracked.state.borrow();
    match state.stored_write {
        Some((id, shift)) if id == write.id => Outcome::Stored(shift),
        _ if state.breaks == breaks || doubtful_sends == 0 => Outcome::Overtaken,
        _ => Outcome::Unknown,
    }
}

async fn await_move(tracked: &Tracked, moves: u64) {
    while tracked.state.borrow().moves == moves {
        tracked.has_moved.notified().await;
    }
}

/// Returns when the record would have been heard, had it been stored.
async fn send_once(cx: &Context, tracked: &Tracked, write: &Write) {
    let guard = Guard { filter: &Subjects::records(&tracked.label), sequence: write.previous };
    let _under_way = cx.jetstream.write_unacknowledged(&write.record, guard).await;
    sleep(ECHO_TIMEOUT).await;
    cx.ticks.barrier().await;
}

/// Sends until the channel has moved on. A send is doubtful unless the stream has refused it.
async fn keep_sending(
    cx: &Rc<Context>,
    tracked: &Tracked,
    write: &Write,
    moves: u64,
    doubtful_sends: &mut u32,
) {
    let filter = Subjects::records(&tracked.label);
    while tracked.state.borrow().moves == moves {
        *doubtful_sends += 1;
        let guard = Guard { filter: &filter, sequence: write.previous };
        let mut result = cx.jetstream.write(&write.leading, &write.record, Some(guard)).await;
        match result {
            // A later record may replace this one before the node has heard it.
            Ok(()) => tracked.state.borrow_mut().raise_hooks(cx, &tracked.channel, write.id),
            Err(Fault::Refused { .. } | Fault::NoResponders) => *doubtful_sends -= 1,
            Err(_) => {}
        }
        if result.as_ref().err().is_none_or(|fault| fault.has_code(&GUARD_FAILED)) {
            result = find_next_record(cx, tracked).await;
        }
        if let Err(fault) = result {
            cx.health.note_fault(cx, &fault);
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// There is a next record. Usually it is heard at once, which ends this.
async fn find_next_record(cx: &Rc<Context>, tracked: &Tracked) -> Result<(), Fault> {
    sleep(ECHO_TIMEOUT).await;
    cx.ticks.barrier().await;
    load::head_again(cx, tracked).await
}
