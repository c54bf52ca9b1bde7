//! Any subscribe body, command or Pusher message is cheap, and leaves the broker serving.
#![no_main]

use parkd_fuzz::cost;
use parkd_fuzz::http::{get, upgrade};
use parkd_fuzz::simulation::{Simulation, frame};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [way, text @ ..] = data else { return };
    let text = cost::stretch(text);
    let post = |route: &str| {
        let length = text.len();
        let head =
            format!("POST /app/app-key/{route} HTTP/1.1\r\nHost: h\r\nContent-Length: {length}");
        [head.as_bytes(), b"\r\n\r\n", &text].concat()
    };
    let (opening, input) = match way % 4 {
        0 => (String::new(), post("poll")),
        1 => (String::new(), post("sse")),
        2 => (upgrade("/app/app-key/ws"), frame(0x81, &text)),
        _ => (upgrade("/app/app-key"), frame(0x81, &text)),
    };
    let prepare = || {
        let mut sim = Simulation::new(1, "");
        sim.publish("a", 1);
        (sim.open(0, &opening), sim)
    };
    cost::check(input.len(), prepare, |(client, sim)| {
        sim.write(*client, &input);
        sim.run();
        sim.call(0, get("/health")).ok();
    });
});
