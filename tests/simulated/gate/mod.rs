//! Every limit and every kind of revocation, tried on every way in.

mod ways;

use serde_json::json;

use crate::support::http::{BEARER, request};
use crate::support::simulation::Simulation;
use ways::{ALL, MOUNTS, Subscriber, TOKEN_SECONDS, Visitor, Way};

const PRIVATE: &str = "private-a";

/// The backend's secret is `app-secret` throughout. Visitors may also use one that is being retired.
fn config(settings: &str) -> String {
    let credentials = "id = 'app-id'\nkey = 'app-key'\nsecret = 'app-secret'";
    format!("{MOUNTS}[[apps]]\n{credentials}\nclient_events = true\n{settings}")
}

const WITH_OLD_SECRET: &str = "previous_secret = 'old'";

fn terminate(sim: &mut Simulation, user: &str) {
    let target = format!("/apps/app-id/users/{user}/terminate_connections");
    sim.call(0, request("POST", &target, &[BEARER], "")).ok();
}

/// Fails with all the cells of the table that are wrong, and not only the first.
#[derive(Default)]
struct Table(Vec<String>);

impl Table {
    fn expect(&mut self, case: &str, way: Way, action: &str, is_allowed: bool, expected: bool) {
        if is_allowed != expected {
            let outcome = if is_allowed { "is let through" } else { "is refused" };
            self.0.push(format!("{case}, {way:?}: {action} {outcome}"));
        }
    }

    fn finish(self) {
        assert!(self.0.is_empty(), "{}", self.0.join("\n"));
    }
}

#[test]
fn every_way_in_is_refused_at_every_limit() {
    let usual = Visitor::default();
    let from = |address| Visitor { address, ..Visitor::default() };
    let by_address = "rates.subscribes_per_address = '1/h'";
    let both_rates = "rates = { subscribes = '2/h', subscribes_per_address = '1/h' }";
    // A case names the settings, who has come before, who comes now, and whether that one gets in.
    let cases = [
        ("no limit", "", vec![usual.clone()], usual.clone(), true),
        ("a wrong secret", "", vec![], Visitor { secret: "guess", ..usual.clone() }, false),
        ("an origin", "allowed_origins = ['other.test']", vec![], usual.clone(), false),
        ("the quota", "quotas.connections = 1", vec![from("10.0.0.2")], usual.clone(), false),
        (
            "the app's rate",
            "rates.subscribes = '1/h'",
            vec![from("10.0.0.2")],
            usual.clone(),
            false,
        ),
        ("the address's rate", by_address, vec![usual.clone()], usual.clone(), false),
        ("one /64", by_address, vec![from("2001:db8::1")], from("2001:db8::2"), false),
        ("another address's flood", both_rates, vec![from("10.0.0.2"); 5], usual.clone(), true),
    ];
    let mut table = Table::default();
    for way in ALL {
        for (case, settings, earlier, visitor, expected) in &cases {
            let mut sim = Simulation::new(2, &config(settings));
            earlier.iter().for_each(|visitor| _ = Subscriber::open(&mut sim, way, visitor, "b"));
            let hears = Subscriber::open(&mut sim, way, visitor, PRIVATE).hears(&mut sim, PRIVATE);
            table.expect(case, way, "subscribing", hears, *expected);
        }
    }
    table.finish();
}

struct Revocation {
    name: &'static str,
    revoke: fn(&mut Simulation),
    applies_to: fn(Way) -> bool,
}

const REVOCATIONS: [Revocation; 7] = [
    Revocation {
        name: "a reload that changes something else",
        revoke: |sim| sim.reload(&config(&format!("{WITH_OLD_SECRET}\ntoken_secret = 'more'"))),
        applies_to: |_| false,
    },
    Revocation {
        name: "another user's termination",
        revoke: |sim| terminate(sim, "8"),
        applies_to: |_| false,
    },
    Revocation { name: "a termination", revoke: |sim| terminate(sim, "7"), applies_to: |_| true },
    Revocation {
        name: "a secret rotated out",
        revoke: |sim| sim.reload(&config("")),
        applies_to: |_| true,
    },
    Revocation {
        name: "a new audience",
        revoke: |sim| sim.reload(&config(&format!("{WITH_OLD_SECRET}\ntoken_audience = 'us'"))),
        applies_to: |way| !way.is_pusher(),
    },
    Revocation {
        name: "the token's expiry",
        revoke: |sim| sim.advance_seconds(TOKEN_SECONDS),
        applies_to: |way| !way.is_pusher(),
    },
    Revocation {
        name: "an app that was disabled for a moment",
        revoke: |sim| {
            sim.reload(&config(&format!("{WITH_OLD_SECRET}\nenabled = false")));
            sim.reload(&config(WITH_OLD_SECRET));
        },
        applies_to: |_| true,
    },
];

/// Whether a client event from `sender` reaches the channel.
fn is_published(sim: &mut Simulation, sender: &Subscriber, channel: &str, data: &str) -> bool {
    sender.publish(sim, channel, data);
    let latest = format!("/apps/app-id/channels/{channel}/events?paginate_count=1");
    sim.call(0, request("GET", &latest, &[BEARER], "")).body.contains(data)
}

#[test]
fn every_revocation_ends_what_every_way_in_can_do() {
    let visitor = Visitor { secret: "old", ..Visitor::default() };
    let mut table = Table::default();
    for way in ALL {
        for Revocation { name, revoke, applies_to } in REVOCATIONS {
            // A stalled client is in the middle of a long replay, where it can have one.
            for is_stalled in [false, !way.is_poll()] {
                let mut sim = Simulation::new(2, &config(WITH_OLD_SECRET));
                let replay = sim.fill_history("long");
                let subscriber = Subscriber::open(&mut sim, way, &visitor, PRIVATE);
                if is_stalled {
                    sim.socket(subscriber.client).capacity = 0;
                }
                // The fallback would need another request for so much.
                if is_stalled && way.takes_commands() && way != Way::PusherFallback {
                    let more = json!({"cursor": replay, "parkd_resume": {"cursor": replay}});
                    subscriber.subscribe(&mut sim, "long", more);
                }
                revoke(&mut sim);

                let case = format!("{name}{}", if is_stalled { " while stalled" } else { "" });
                let expected = !applies_to(way);
                if way.takes_commands() {
                    let is_sent = is_published(&mut sim, &subscriber, PRIVATE, "from the client");
                    table.expect(&case, way, "publishing", is_sent, expected);
                    subscriber.subscribe(&mut sim, "private-new", json!({}));
                }
                sim.socket(subscriber.client).capacity = usize::MAX;
                sim.read_with(subscriber.client, |_| {});
                if way.takes_commands() {
                    let hears = subscriber.hears(&mut sim, "private-new");
                    table.expect(&case, way, "subscribing", hears, expected);
                }
                // The closes after a reload are spread over this time.
                sim.advance_seconds(5);
                table.expect(&case, way, "reading", subscriber.hears(&mut sim, PRIVATE), expected);
            }
        }
    }
    table.finish();
}

#[test]
fn a_user_with_a_long_id_can_be_terminated_or_does_not_get_in() {
    let mut table = Table::default();
    for way in ALL.into_iter().filter(|way| !way.is_pusher()) {
        for (length, gets_in) in [(200, true), (2000, false)] {
            let mut sim = Simulation::new(2, &config(""));
            let visitor = Visitor { user: "x".repeat(length), ..Visitor::default() };
            let subscriber = Subscriber::open(&mut sim, way, &visitor, PRIVATE);
            table.expect("a long id", way, "reading", subscriber.hears(&mut sim, PRIVATE), gets_in);
            let subscriber = Subscriber::open(&mut sim, way, &visitor, PRIVATE);
            terminate(&mut sim, &visitor.user);
            table.expect(
                "its termination",
                way,
                "reading",
                subscriber.hears(&mut sim, PRIVATE),
                false,
            );
        }
    }
    table.finish();
}

#[test]
fn every_way_to_publish_keeps_to_every_limit() {
    // A case names the settings, how many events of which size come first, and the last one's size.
    let cases = [
        ("no limit", "", (1000, 10), 100, true),
        ("the size", "quotas.client_data = 50", (0, 0), 100, false),
        ("the app's own rate", "rates.client_events = '3/h'", (3, 10), 100, false),
        ("the usual allowance", "", (10_000, 10), 100, false),
        ("the usual allowance, in bytes", "", (42, 60_000), 60_000, false),
        ("a rate in its place", "rates.client_events = 5000", (42, 60_000), 60_000, true),
    ];
    let mut table = Table::default();
    for way in
        [Way::Sse, Way::SocketCommand, Way::Pusher, Way::PusherFallback, Way::PushStreamSocket]
    {
        let channel = if way == Way::PushStreamSocket { "open" } else { PRIVATE };
        for (case, settings, (count, earlier_size), size, expected) in cases {
            let mut sim = Simulation::new(2, &config(settings));
            let sender = Subscriber::open(&mut sim, way, &Visitor::default(), channel);
            for _ in 0..count {
                sender.publish(&mut sim, channel, &"x".repeat(earlier_size));
                sim.read(sender.client);
            }
            let is_sent = is_published(&mut sim, &sender, channel, &"y".repeat(size));
            table.expect(case, way, "publishing", is_sent, expected);
        }
    }
    table.finish();
}

#[test]
fn every_connection_has_an_allowance_for_its_subscriptions() {
    let mut table = Table::default();
    for way in ALL.into_iter().filter(|way| way.takes_commands()) {
        for (settings, allowed) in [("", 1999), ("rates.subscribes_per_connection = '5/5s'", 4)] {
            let mut sim = Simulation::new(2, &config(settings));
            let [busy, other] =
                [(); 2].map(|()| Subscriber::open(&mut sim, way, &Visitor::default(), "a"));
            let mut count = 0;
            let mut gets_in = |sim: &mut Simulation, subscriber: &Subscriber| {
                count += 1;
                let channel = format!("c{count}");
                subscriber.subscribe(sim, &channel, json!({}));
                let is_refused = sim.read_text(subscriber.client).contains("too often");
                subscriber.unsubscribe(sim, &channel);
                !is_refused
            };
            let is_within = (0..allowed).all(|_| gets_in(&mut sim, &busy));
            table.expect(settings, way, "the allowed number", is_within, true);
            let is_endless = (0..2).all(|_| gets_in(&mut sim, &busy));
            table.expect(settings, way, "more", is_endless, false);
            table.expect(settings, way, "another connection", gets_in(&mut sim, &other), true);
            sim.advance_seconds(1);
            table.expect(settings, way, "one a second later", gets_in(&mut sim, &busy), true);
        }
    }
    table.finish();
}
