//! A PROXY header is cheap, and reads the same however it is split.
#![no_main]

use parkd::internals::{Arrival, proxy};
use parkd_fuzz::cost;
use parkd_fuzz::simulation::Simulation;

const CONFIG: &str = "proxy = { trusted = '10.0.0.1', protocol = true }";

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [step, input @ ..] = data else { return };
    let input = cost::stretch(input);
    let step = (usize::from(*step) + 1).max(input.len() / 1000);
    let whole = proxy::parse(&input);
    for length in (0..input.len()).step_by(step) {
        let partial = proxy::parse(&input[..length]);
        assert!(partial == Ok(None) || partial == whole);
    }
    let prepare = || {
        let mut sim = Simulation::new(1, CONFIG);
        (sim.accept(0, Arrival { is_tls: false, peer: "10.0.0.1".parse().ok() }), sim)
    };
    let header_bytes = whole.ok().flatten().map_or(input.len(), |(length, _)| length);
    cost::check(header_bytes, prepare, |(client, sim)| {
        input[..header_bytes].chunks(step).for_each(|piece| sim.write(*client, piece));
        sim.run();
    });
});
