// Forwards each body to the subscribers of its channel. It checks no signature and keeps no history.
/* global Bun */
const [port, ...options] = Bun.argv.slice(2);
const compresses = options.includes("deflate");

const server = Bun.serve({
  hostname: "127.0.0.1",
  port,
  idleTimeout: 120,
  tls: options.includes("tls") ? { cert: Bun.file("cert.pem"), key: Bun.file("key.pem") } : undefined,
  async fetch(request) {
    const name = request.url.slice(request.url.lastIndexOf("/") + 1);
    if (request.method === "GET") return void server.upgrade(request, { data: name });
    if (name === "batch") {
      for (const { channel, data } of await request.json()) server.publish(channel, data, compresses);
    } else {
      server.publish(name, await request.text(), compresses);
    }
    return new Response("{}");
  },
  websocket: {
    perMessageDeflate: compresses,
    open(socket) {
      for (const name of socket.data.split(",")) socket.subscribe(name);
    },
    message() {},
  },
});
