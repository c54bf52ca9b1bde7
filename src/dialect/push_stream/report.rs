//! Statistics, in the four formats that `Accept` chooses from.

use std::sync::Arc;

use super::channels::{channel_list, is_wildcard, parse_list};
use super::document::{Fields, Format, Value, iso_time};
use super::headers::Headers;
use crate::broker::{AppId, Aspect, Channel, Subject, Summary, needs_authorization};
use crate::config::PushStreamSettings;
use crate::session::{Caller, Context, Failure, Handled, Mount, Outcome, replies, shows_secret};
use crate::time::Moment;
use crate::wire::http::Request;

pub struct Report {
    format: Format,
    content_type: &'static str,
    settings: Arc<PushStreamSettings>,
    app: AppId,
}

pub fn statistics(
    cx: &mut Context,
    request: &Request,
    mount: Mount<PushStreamSettings>,
    rest: &str,
    headers: Headers,
) -> Handled {
    mount.check_publisher(request, [].into_iter())?;
    let list = channel_list(request, rest);
    let prefix: Option<String> = match list.split_once('*') {
        Some((prefix, _)) => Some(prefix.to_owned()),
        None if list == "ALL" => Some(String::new()),
        None if list.is_empty() => None,
        None => return channels(cx, request, mount, &list, headers),
    };
    Caller::trusted(cx, request, mount.app, false)?.reading(cx)?;
    let report = Report::new(request, mount);
    let shows_private = shows_secret(request, mount.app);
    cx.survey(mount.app.id, &Subject::Channels { prefix: "".into() });
    Ok(Outcome::after_answers(move |cx, answers| {
        let mut all: Vec<Summary> = match replies(answers) {
            Ok(replies) => replies.flat_map(|reply| reply.take_detail().summaries).collect(),
            Err(failure) => return headers.refuse(cx, &failure),
        };
        all.retain(|summary| {
            summary.exists()
                && (shows_private || !needs_authorization(&cx.apps[report.app], &summary.name))
        });
        all.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        match prefix {
            Some(prefix) => report.of_group(
                cx,
                &headers,
                &all,
                all.iter().filter(|summary| summary.name.starts_with(&prefix)),
            ),
            None => report.of_server(cx, &headers, &all),
        }
    }))
}

pub fn channels(
    cx: &mut Context,
    request: &Request,
    mount: Mount<PushStreamSettings>,
    list: &str,
    headers: Headers,
) -> Handled {
    let items = parse_list(list, mount.settings)?;
    mount.check_publisher(request, items.iter().map(|item| item.name))?;
    Caller::trusted(cx, request, mount.app, false)?.reading(cx)?;
    for item in &items {
        ask_about(cx, mount, item.name);
    }
    let report = Report::new(request, mount);
    Ok(Outcome::after_answers(move |cx, answers| {
        let found =
            replies(answers).map(|replies| replies.flat_map(|reply| reply.take_detail().summaries));
        match found.map(|summaries| summaries.filter(Summary::exists).collect::<Vec<_>>()) {
            Ok(summaries) if summaries.is_empty() => headers.refuse(cx, &Failure::new(404, "")),
            Ok(summaries) => report.of_channels(cx, &headers, &summaries),
            Err(failure) => headers.refuse(cx, &failure),
        }
    }))
}

pub fn ask_about(cx: &mut Context, mount: Mount<PushStreamSettings>, name: &str) {
    cx.inspect(Channel::new(mount.app, name), Aspect::Summary);
}

impl Report {
    pub fn new(request: &Request, mount: Mount<PushStreamSettings>) -> Self {
        const KINDS: [(&str, &str, Format); 6] = [
            ("json", "application/json", Format::Json),
            ("plain", "text/plain", Format::Plain),
            ("yaml", "application/yaml", Format::Yaml),
            ("xml", "application/xml", Format::Xml),
            ("x-json", "text/x-json", Format::Json),
            ("x-yaml", "text/x-yaml", Format::Yaml),
        ];
        let accepted = request.header_list("accept").find_map(|entry| {
            let subtype = str::from_utf8(entry).ok()?.split_once('/')?.1.to_ascii_lowercase();
            KINDS.into_iter().find(|(name, ..)| subtype.starts_with(name))
        });
        let (_, content_type, format) = accepted.unwrap_or(KINDS[0]);
        Self { format, content_type, settings: mount.settings.clone(), app: mount.app.id }
    }

    pub fn of_channels(&self, cx: &mut Context, headers: &Headers, summaries: &[Summary]) {
        match summaries {
            [one] => self.send(cx, headers, "channel", &self.channel_fields(one)),
            _ => self.of_group(cx, headers, summaries, summaries.iter()),
        }
    }

    fn of_group<'a>(
        &self,
        cx: &mut Context,
        headers: &Headers,
        counted: &[Summary],
        listed: impl Iterator<Item = &'a Summary>,
    ) {
        let mut fields = self.opening(cx, counted);
        let infos =
            Value::List("channel", listed.map(|summary| self.channel_fields(summary)).collect());
        fields.extend([("uptime", Value::Number(uptime(cx))), ("infos", infos)]);
        self.send(cx, headers, "root", &fields);
    }

    fn of_server(&self, cx: &mut Context, headers: &Headers, all: &[Summary]) {
        let total = |count: fn(&Summary) -> u32| {
            let ordinary =
                all.iter().filter(|summary| Some(&*summary.name) != self.settings.events_channel());
            Value::Number(ordinary.map(|summary| u64::from(count(summary))).sum())
        };
        let connections = cx.apps[self.app].usage.connections() as u64;
        let load =
            || [("subscribers", Value::Number(connections)), ("uptime", Value::Number(uptime(cx)))];
        let mut worker = vec![("pid", Value::Text(std::process::id().to_string()))];
        worker.extend(load());
        let mut fields = self.opening(cx, all);
        fields.extend([
            ("published_messages", total(|summary| summary.published)),
            ("stored_messages", total(|summary| summary.stored)),
        ]);
        // Nothing here waits to be freed.
        fields.extend(
            ["messages_in_trash", "channels_in_delete", "channels_in_trash"]
                .map(|name| (name, Value::Number(0))),
        );
        fields.extend(load());
        fields.push(("by_worker", Value::List("worker", vec![worker])));
        self.send(cx, headers, "infos", &fields);
    }

    fn opening(&self, cx: &Context, counted: &[Summary]) -> Fields {
        let wildcards =
            counted.iter().filter(|summary| is_wildcard(&self.settings, &summary.name)).count();
        vec![
            ("hostname", Value::Text(rustix::system::uname().nodename().to_string_lossy().into())),
            ("time", Value::Text(iso_time(cx.now.unix_seconds()))),
            ("channels", Value::Number((counted.len() - wildcards) as u64)),
            ("wildcard_channels", Value::Number(wildcards as u64)),
        ]
    }

    fn channel_fields(&self, summary: &Summary) -> Fields {
        let name_key = if self.format == Format::Xml { "name" } else { "channel" };
        let subscribers_key =
            if self.format == Format::Plain { "active_subscribers" } else { "subscribers" };
        vec![
            (name_key, Value::Text(summary.name.to_string())),
            ("published_messages", Value::Number(summary.published.into())),
            ("stored_messages", Value::Number(summary.stored.into())),
            (subscribers_key, Value::Number(summary.subscribers.into())),
        ]
    }

    fn send(&self, cx: &mut Context, headers: &Headers, root: &str, fields: &Fields) {
        headers
            .add(cx.out.respond(200))
            .header("Content-Type", self.content_type)
            .body(self.format.document(root, fields));
    }
}

fn uptime(cx: &Context) -> u64 {
    cx.now.moment.since(Moment(0)).as_secs()
}
