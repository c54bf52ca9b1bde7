//! Whatever the template and the payload, one message is one SSE event of `data` lines.
#![no_main]

use parkd_fuzz::http::{get, request};
use parkd_fuzz::simulation::Simulation;

libfuzzer_sys::fuzz_target!(|data: &str| {
    let Some((template, payload)) = data.split_once('|').filter(|(_, payload)| !payload.is_empty())
    else {
        return;
    };
    let template: String = template.chars().map(|c| format!("\\U{:08x}", u32::from(c))).collect();
    let mut sim = Simulation::new(
        1,
        &format!(
            "[[mounts]]\npreset = 'push-stream'\npublish = 'open'\nmessage_template = \"{template}\""
        ),
    );
    let stream = sim.open(0, get("/ev/a").replace("HTTP/1.1", "HTTP/1.0"));
    sim.read(stream);
    sim.call(0, request("POST", "/pub?id=a", &[], payload)).ok();
    let event = sim.read_text(stream);
    assert!(
        event
            .strip_suffix("\n\n")
            .unwrap()
            .split(['\r', '\n'])
            .all(|line| line.starts_with("data: ")),
        "{event:?}"
    );
});
