//! Publishing to, asking about and deleting channels.

use std::sync::Arc;

use super::annotations::{EVENT_ID, EVENT_TYPE};
use super::channels::{channel_list, parse_list};
use super::headers::Headers;
use super::report;
use super::report::Report;
use crate::broker;
use crate::broker::{Answer, Content, Kind, RequestError};
use crate::config::{PublishAccess, PushStreamSettings};
use crate::session::{
    Caller, Context, Failure, Handled, IdempotencyKey, Mount, Outcome, body_bytes,
    check_event_name, note_sibling_channels, replies,
};
use crate::wire::http::{Method, Request};

const MAX_HEADER_BYTES: usize = 1024;

/// Unless the settings say so, nobody without the secret can delete.
pub fn may_delete(settings: &PushStreamSettings) -> bool {
    settings.admin.unwrap_or(settings.publish == PublishAccess::Secret)
}

pub fn handle(
    cx: &mut Context,
    request: &Request,
    mount: Mount<PushStreamSettings>,
    rest: &str,
    headers: Headers,
) -> Handled {
    mount.check_publisher(request, [].into_iter())?;
    let list = channel_list(request, rest);
    if request.method == Method::Get {
        return report::channels(cx, request, mount, &list, headers);
    }
    let names: Vec<&str> =
        parse_list(&list, mount.settings)?.iter().map(|item| item.name).collect();
    if names.iter().any(|name| Some(*name) == mount.settings.events_channel()) {
        return Err(Failure::new(403, "Only internal routines can change events channel."));
    }
    mount.check_publisher(request, names.iter().copied())?;
    let key = IdempotencyKey::in_header(request)?;
    let body = body_bytes(cx, request)?;
    let text = str::from_utf8(&body).map_err(|_| {
        Failure::bad_request("The message is not UTF-8; send other encodings as base64.")
    })?;
    let is_deletion = request.method == Method::Delete;
    let content = Arc::new(if is_deletion {
        deletion(mount, text)?
    } else {
        message(mount, text, Some(request), &names)?
    });
    let (_, permit) =
        Caller::trusted(cx, request, mount.app, false)?.publishing(cx, names.len())?;

    if is_deletion {
        for name in &names {
            cx.publish(permit, mount.draft(name, content.clone()));
        }
        return Ok(Outcome::after_answers(move |cx, answers| {
            headers.refuse(cx, &deletion_result(answers))
        }));
    }
    let report = (mount.settings.channel_info_on_publish != Some(false))
        .then(|| Report::new(request, mount));
    for name in &names {
        let mut draft = mount.draft(name, content.clone());
        draft.idempotency = key.as_ref().map(|key| key.digest(mount.app, name));
        cx.publish(permit, draft);
        if report.is_some() {
            report::ask_about(cx, mount, name);
        }
    }
    let names: Vec<Arc<str>> = names.into_iter().map(Into::into).collect();
    Ok(Outcome::after_answers(move |cx, answers| match (replies(answers), report) {
        (Err(failure), _) => headers.refuse(cx, &failure),
        (Ok(replies), Some(report)) => {
            // The reply to each publish is followed by the one with its channel's summary.
            let summaries = replies
                .skip(1)
                .step_by(2)
                .map(|reply| reply.take_detail().summaries.pop().unwrap_or_default());
            let named =
                summaries.zip(names).map(|(summary, name)| broker::Summary { name, ..summary });
            report.of_channels(cx, &headers, &named.collect::<Vec<_>>());
        }
        (Ok(_), None) => headers.add(cx.out.respond(200)).empty(),
    }))
}

/// push-stream words a successful deletion like an error, with a status and an explanation.
fn deletion_result(answers: &[Answer]) -> Failure {
    let mut errors = answers.iter().filter_map(|answer| answer.as_ref().err());
    match errors.find(|error| **error != RequestError::NoSuchChannel) {
        Some(error) => error.clone().into(),
        None if answers.iter().any(Result::is_ok) => Failure::new(200, "Channel deleted."),
        None => Failure::new(404, ""),
    }
}

pub fn message(
    mount: Mount<PushStreamSettings>,
    text: &str,
    request: Option<&Request>,
    names: &[&str],
) -> Result<Content, Failure> {
    if text.is_empty() {
        return Err(Failure::bad_request("Empty post requests are not allowed."));
    }
    let header = |name| {
        request.and_then(|request| request.header_text(name)).filter(|value| !value.is_empty())
    };
    let id = header("event-id");
    let kind = header("event-type");
    if [id, kind].into_iter().flatten().any(|value| value.len() > MAX_HEADER_BYTES) {
        return Err(Failure::bad_request(format_args!(
            "Event-Id and Event-Type may have {MAX_HEADER_BYTES} bytes."
        )));
    }
    let name = kind.filter(|kind| check_event_name(kind).is_ok()).unwrap_or("message");
    let mut content = sized(mount, name, text)?;
    for (annotation, value) in [(EVENT_ID, id), (EVENT_TYPE, kind)] {
        if let Some(value) = value {
            annotation.set(&mut content, &value.to_owned());
        }
    }
    if mount.settings.store_messages == Some(false) {
        content.mark_unstored();
    }
    note_sibling_channels(&mut content, mount.app, names.iter().copied());
    Ok(content)
}

fn deletion(mount: Mount<PushStreamSettings>, text: &str) -> Result<Content, Failure> {
    let default =
        mount.settings.channel_deleted_message_text.as_deref().unwrap_or("Channel deleted");
    let mut content = sized(mount, "", if text.is_empty() { default } else { text })?;
    content.kind = Kind::Deleted;
    Ok(content)
}

fn sized(mount: Mount<PushStreamSettings>, name: &str, text: &str) -> Result<Content, Failure> {
    let limit = mount.app.data_limit;
    if text.len() > limit {
        return Err(Failure::new(413, format_args!("The message is larger than {limit} bytes.")));
    }
    Ok(Content::of_text(name, text))
}
