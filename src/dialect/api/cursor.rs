//! A cursor at the present, for a page that a backend is about to render.

use super::channels::inspect;
use crate::broker::{Aspect, CursorWriter, check_name};
use crate::session::{Caller, Context, Failure, Handled, check_name_in_url, replies};
use crate::wire::Put;
use crate::wire::http::Query;

const MAX_CHANNELS: usize = 100;

/// The owners are asked directly. A subscription would count as the channel being occupied.
pub fn present(cx: &mut Context, caller: Caller) -> Handled {
    let names = names_in(caller.request.query)?;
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

/// Pusher's SDKs cannot repeat a parameter, and join a list with commas. A name may have commas too,
/// so such a value counts both whole and in its parts.
fn names_in(query: Query) -> Result<Vec<String>, Failure> {
    let mut names = Vec::new();
    let mut count = 0;
    for (parameter, value) in query.pairs() {
        if parameter != "channel" && !parameter.starts_with("channel[") {
            continue;
        }
        for part in value.split(',').filter(|part| !part.is_empty()) {
            check_name_in_url(part)?;
            names.push(part.to_owned());
            count += 1;
        }
        count += usize::from(value.bytes().all(|byte| byte == b','));
        if count > MAX_CHANNELS {
            return Err(Failure::bad_request(format_args!("name at most {MAX_CHANNELS} channels")));
        }
        if check_name(&value).is_ok() && !names.iter().any(|name| *name == value) {
            names.push(value.into_owned());
        }
    }
    if names.is_empty() {
        return Err(Failure::bad_request("name at least one channel, as in ?channel=chat"));
    }
    Ok(names)
}
