//! `/metrics`, in Prometheus's text format. It names no app, channel or user.

use std::fmt::{Display, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::broker::meter::{LATENCY_MICROS, Meter, Number, REFUSAL_REASONS};
use crate::broker::{Apps, Health, WebhookCounters};
use crate::config::Settings;
use crate::session::{Context, Handled, Outcome, Transport, respond};

struct Page<'a> {
    text: String,
    settings: &'a Settings,
    apps: &'a Apps,
    health: &'a Health,
}

pub fn scrape(cx: &mut Context) -> Handled {
    let mut page =
        Page { text: String::new(), settings: cx.settings, apps: cx.apps, health: cx.health };
    page.put_traffic();
    page.put_latency();
    page.put_shards();
    page.put_storage();
    page.put_webhooks();
    page.put_process();
    respond(cx, 200).lines("Content-Type: text/plain; version=0.0.4\r\n").body(page.text);
    Ok(Outcome::Responded)
}

impl Page<'_> {
    fn put_traffic(&mut self) {
        let health = self.health;
        self.put("connections", "Open sockets.", [("", health.sockets.load(Relaxed))]);
        let subscribers = self.by_label("transport", &Transport::NAMES, |meter| &meter.subscribers);
        self.put("subscribers", "Subscribed connections, by transport.", subscribers);
        self.put_sum("parked_requests", "Polls that wait for an event.", |meter| {
            &meter.subscribers[Transport::Poll as usize]
        });
        self.put(
            "channels",
            "Channels that have a subscriber.",
            [("", self.apps.iter().map(|app| app.usage.channels()).sum::<usize>())],
        );
        self.put_sum("publishes_total", "Events published, once for each channel.", |meter| {
            &meter.publishes
        });
        self.put_sum("deliveries_total", "Events read by subscribers.", |meter| &meter.deliveries);
        self.put_sum("gaps_total", "Gaps that subscribers met.", |meter| &meter.gaps);
        self.put(
            "refusals_total",
            "Refused requests.",
            self.by_label("reason", &REFUSAL_REASONS, |meter| &meter.refusals),
        );
        self.put_sum("slow_consumers_total", "Connections closed for falling behind.", |meter| {
            &meter.slow_consumers
        });
        self.put_sum("buffered_bytes", "Bytes held for stalled reads and writes.", |meter| {
            &meter.buffered_bytes
        });
        self.put_sum("history_bytes", "Memory taken by history and retained events.", |meter| {
            &meter.history_bytes
        });
    }

    fn put_latency(&mut self) {
        const NAME: &str = "parkd_delivery_latency_seconds";
        _ = writeln!(
            self.text,
            "# HELP {NAME} From an event's stamp until a shard has written it to its last subscriber.\n# TYPE {NAME} histogram"
        );
        let bounds = LATENCY_MICROS
            .iter()
            .map(|&micros| (micros as f64 / 1e6).to_string())
            .chain(["+Inf".to_owned()]);
        let mut count = 0;
        for (index, bound) in bounds.enumerate() {
            count += self.sum(|meter| &meter.latencies[index]);
            _ = writeln!(self.text, "{NAME}_bucket{{le=\"{bound}\"}} {count}");
        }
        let seconds = self.sum(|meter| &meter.latency_micros) as f64 / 1e6;
        _ = writeln!(self.text, "{NAME}_sum {seconds}\n{NAME}_count {count}");
    }

    fn put_shards(&mut self) {
        let meters = &self.health.meters;
        let each = |value: fn(&Meter) -> f64| {
            meters
                .iter()
                .enumerate()
                .map(move |(shard, meter)| (format!("{{shard=\"{shard}\"}}"), value(meter)))
        };
        self.put(
            "shard_connections",
            "A shard's connections.",
            each(|meter| meter.connections.get() as f64),
        );
        self.put(
            "shard_feeds",
            "Channels that a shard follows.",
            each(|meter| meter.feeds.get() as f64),
        );
        self.put(
            "shard_busy_seconds_total",
            "Time that a shard was awake.",
            each(|meter| meter.busy_micros.get() as f64 / 1e6),
        );
        self.put(
            "shard_ring_depth",
            "Messages that waited in a shard's rings at its last turn.",
            each(|meter| meter.ring_depth.get() as f64),
        );
    }

    fn put_storage(&mut self) {
        if self.settings.data_dir.is_some() {
            self.put_sum(
                "journal_written_bytes_total",
                "Bytes appended, without checkpoints.",
                |meter| &meter.journal_bytes,
            );
            self.put_sum("journal_commits_total", "Group commits.", |meter| &meter.journal_writes);
            self.put_sum(
                "journal_failures_total",
                "Commits and checkpoints that failed.",
                |meter| &meter.journal_failures,
            );
            self.put_sum("journal_failing_shards", "Shards whose last commit failed.", |meter| {
                &meter.journal_is_failing
            });
        }
        let is_up = [("", u8::from(self.health.is_backend_up.load(Relaxed)))];
        if self.settings.redis.is_some() {
            self.put("redis_up", "Whether Redis is available.", is_up);
        }
        if self.settings.nats.is_some() {
            self.put("nats_up", "Whether NATS is available.", is_up);
        }
    }

    fn put_process(&mut self) {
        let driver = self.health.driver;
        self.put("io_driver", "What runs the shards.", [(format!("{{name=\"{driver}\"}}"), 1)]);
        if self.settings.apps_from.url.is_some() {
            let failures = self.health.app_list_failures.load(Relaxed);
            self.put(
                "apps_from_failures_total",
                "Lists of apps that were not taken.",
                [("", failures)],
            );
        }
    }

    fn put_webhooks(&mut self) {
        let all_counters = || {
            self.apps
                .iter()
                .flat_map(|app| &app.hooks.endpoints)
                .map(|endpoint| &endpoint.queue.counters)
        };
        let outcome = |name: &str, count: fn(&WebhookCounters) -> &AtomicU64| {
            (
                format!("{{outcome=\"{name}\"}}"),
                all_counters().map(|counters| count(counters).load(Relaxed)).sum::<u64>(),
            )
        };
        let outcomes = [
            outcome("delivered", |it| &it.delivered),
            outcome("abandoned", |it| &it.abandoned),
            outcome("overflowed", |it| &it.overflowed),
        ];
        let queued =
            all_counters().map(|counters| counters.queued_bytes.load(Relaxed)).sum::<usize>();
        self.put("webhook_events_total", "Webhook events, by what became of them.", outcomes);
        self.put("webhook_queued_bytes", "Webhook events that wait.", [("", queued)]);
    }

    fn sum(&self, number: impl Fn(&Meter) -> &Number) -> u64 {
        self.health.meters.iter().map(|meter| number(meter).get()).sum()
    }

    fn by_label(
        &self,
        label: &str,
        values: &[&str],
        numbers: fn(&Meter) -> &[Number],
    ) -> Vec<(String, u64)> {
        let sample = |(index, value)| {
            (format!("{{{label}=\"{value}\"}}"), self.sum(|meter| &numbers(meter)[index]))
        };
        values.iter().enumerate().map(sample).collect()
    }

    fn put_sum(&mut self, name: &str, help: &str, number: fn(&Meter) -> &Number) {
        self.put(name, help, [("", self.sum(number))]);
    }

    fn put(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(self.text, "# HELP parkd_{name} {help}\n# TYPE parkd_{name} {kind}");
        samples
            .into_iter()
            .for_each(|(labels, value)| _ = writeln!(self.text, "parkd_{name}{labels} {value}"));
    }
}
