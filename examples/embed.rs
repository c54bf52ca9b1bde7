//! Runs parkd inside a program, which publishes a tick each second: `cargo run --example embed`.

use std::error::Error;
use std::time::Duration;

use parkd::{Config, Server};
use serde_json::json;

fn main() -> Result<(), Box<dyn Error>> {
    let ticks: u32 = std::env::args().nth(1).map_or(Ok(60), |count| count.parse())?;
    let server = Server::start(Config::default().with_env()?)?;
    println!("curl -N 'http://{}/app/app-key/sse?channel=clock'", server.local_addr());

    for tick in 1..=ticks {
        std::thread::sleep(Duration::from_secs(1));
        let id = server.publish("app-id", "clock", "tick", &json!({"tick": tick}))?;
        println!("published {id}");
    }
    server.shutdown(Duration::from_secs(5));
    Ok(())
}
