//! A WebSocket echo server on parkd's own framing and sockets, for `scripts/autobahn`.
//!
//! It uses internals that are not part of the crate's interface.

use std::error::Error;

use parkd::Config;
use parkd::internals::{
    Context, Flow, Outcome, Session, expect_upgrade, http, start_with_handler, ws,
};

struct Echo;

fn echo(cx: &mut Context, opcode: ws::Opcode, payload: &[u8]) -> Flow {
    cx.out.put(None, |out| ws::put_frame(out, opcode, payload));
    Flow::Continue
}

impl Session for Echo {
    fn on_text(&mut self, cx: &mut Context, text: &str) -> Flow {
        echo(cx, ws::Opcode::Text, text.as_bytes())
    }

    fn on_binary(&mut self, cx: &mut Context, bytes: &[u8]) -> Flow {
        echo(cx, ws::Opcode::Binary, bytes)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let settings = "compression = true\nlimits = { data = '16MiB', backlog = '64MiB' }";
    let server = start_with_handler(
        Config::from_toml(settings)?.with_env()?,
        |cx, request: &http::Request| {
            cx.upgrade(&expect_upgrade(request)?);
            Ok(Outcome::Upgraded(Box::new(Echo)))
        },
    )?;
    println!("ws://{}", server.local_addr());
    loop {
        std::thread::park();
    }
}
