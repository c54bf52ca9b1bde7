//! A cursor at the present, for a page that a backend is about to render.

use super::channels::inspect;
use crate::broker::{Aspect, CursorWriter};
use crate::session::{Caller, Context, Failure, Handled, check_name_in_url, replies};
use crate::wire::Put;

const MAX_CHANNELS: usize = 100;

/// The owners are asked directly. A subscription would count as the channel being occupied.
pub fn present(cx: &mut Context, caller: Caller) -> Handled {
    let mut names = Vec::new();
    for (parameter, name) in caller.request.query.pairs() {
        if !matches!(&*parameter, "channel" | "channel[]") || names.contains(&name) {
            continue;
        }
        check_name_in_url(&name)?;
        if names.len() == MAX_CHANNELS {
            return Err(Failure::bad_request(format_args!("name at most {MAX_CHANNELS} channels")));
        }
        names.push(name);
    }
    if names.is_empty() {
        return Err(Failure::bad_request("name at least one channel, as in ?channel=chat"));
    }

    let app = caller.app.id;
    let channels: Vec<_> =
        names.iter().map(|name| inspect(cx, &caller, name, Aspect::Position)).collect();
    Ok(caller.after_answers(200, move |cx, answers, body| {
        let ends = channels.iter().zip(replies(answers)?.map(|reply| &*reply));
        let cursors = CursorWriter::new(&cx.apps[app], cx.broker);
        cursors.put_signed_ends(body.put(r#"{"cursor":""#), ends);
        body.put(r#""}"#);
        Ok(())
    }))
}
