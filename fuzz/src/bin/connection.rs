//! Whole connections on every interface: nothing panics, and nothing is left behind.
#![no_main]

use parkd_fuzz::http::get;
use parkd_fuzz::simulation::{Simulation, frame};

const CONFIG: &str = r#"
compression = true
mounts = [
    { preset = "push-stream", publish = "open", admin = true, websocket_allow_publish = true, events_channel_id = "events" },
    { preset = "golongpoll", publish = "open", delete_after_first_retrieval = true },
    { preset = "rts" },
]
apps = [{ id = "app-id", key = "app-key", secret = "app-secret", client_events = true, subscription_count = true, open_auth = true }]
"#;

// The input is a series of steps with 0xfe between them. Each begins with a byte that says what
// to do and on which connection.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut sim = Simulation::new(2, CONFIG);
    let clients = [0, 1, 1, 0].map(|shard| sim.connect(shard));
    for step in data.split(|&byte| byte == 0xfe).take(32) {
        let [action, bytes @ ..] = step else { continue };
        let client = clients[usize::from(action % 4)];
        match action / 4 % 8 {
            0 => sim.write(client, frame(0x81, bytes)),
            1 => sim.advance_seconds(bytes.len().min(40) as u64),
            2 => sim.hang_up(client),
            3 => sim.socket(client).capacity = bytes.len(),
            _ => sim.write(client, bytes),
        }
        sim.run();
    }
    sim.call(0, get("/health")).ok();
    clients.into_iter().for_each(|client| sim.reset(client));
    sim.advance_seconds(60);
    assert_eq!(sim.connection_count(), 0);
});
