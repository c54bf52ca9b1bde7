// The model broker's side of Pusher's protocol, behind a page's `WebSocket`. docs/resume.md is its source.

import { Reader, isGuarded, positionIn, writeCursor } from "./broker.js";

export function pusherGlobals(broker, faults) {
  return {
    WebSocket: function () {
      return openSocket(broker, faults);
    },
  };
}

function openSocket(broker, faults) {
  const { world } = broker;
  const socket = {};
  // pusher-js 7 gives up on a transport at the second close that is not clean.
  const onClose = () => socket.onclose?.({ code: 1006, wasClean: true });
  const connection = broker.connect(onClose);
  const id = `${world.below(1e6)}.1`;
  const readers = new Map();
  const send = (event, channel, data) => connection.down.send(() => socket.onmessage?.({ data: JSON.stringify({ event, channel, data }) }));
  const tell = (reader, data) => send("pusher_internal:parkd_position", reader.name, data);
  const cursorOf = ({ name, position }) => writeCursor({ [name]: position });
  const succeed = (reader) => {
    const ids = reader.takeMembers();
    const presence = { ids, hash: Object.fromEntries(ids.map((each) => [each, {}])), count: ids.length };
    send("pusher_internal:subscription_succeeded", reader.name, { presence });
  };

  connection.wake = () => {
    for (const reader of readers.values()) {
      const hasGap = reader.takeGap();
      if (hasGap) tell(reader, { gap: true, now: cursorOf(reader) });
      const run = [];
      for (let entry; (entry = reader.takeEntry()); ) run.push({ entry, cursor: cursorOf(reader) });
      if (run.length > 0) tell(reader, { next: run.map(({ cursor }) => cursor) });
      for (const { entry } of run) {
        if (entry.n) send("e", reader.name, { n: entry.n, channel: reader.name });
        else send(`pusher_internal:member_${entry.isJoin ? "added" : "removed"}`, reader.name, { user_id: entry.id, user_info: {} });
      }
      if (hasGap && reader.name.startsWith("presence-") && reader.listedAt < reader.log.dropped) succeed(reader);
      if (world.oneIn(20)) tell(reader, { now: cursorOf(reader) });
    }
  };

  const subscribe = ({ channel, auth, parkd_resume }) => {
    if (isGuarded(channel) && auth !== id) return send("pusher:subscription_error", channel, { status: 401 });
    if (readers.has(channel)) return succeed(readers.get(channel));
    const position = positionIn(parkd_resume?.cursor, channel);
    const reader = new Reader(broker, channel, position);
    readers.set(channel, reader);
    tell(reader, position === undefined ? { now: cursorOf(reader) } : { resumed: true });
    succeed(reader);
    connection.wake();
  };

  socket.send = (text) => {
    const { event, data } = JSON.parse(text);
    // The HTTP fallback can lose a message and stay connected.
    if (faults.losesMessages && event !== "pusher:unsubscribe" && world.oneIn(10)) return;
    connection.up.send(() => {
      if (event === "pusher:subscribe") subscribe(data);
      if (event === "pusher:unsubscribe") readers.delete(data.channel);
      if (event === "pusher:ping") send("pusher:pong", undefined, {});
    });
  };
  socket.close = () => connection.cut();
  connection.down.send(() => socket.onopen?.());
  send("pusher:connection_established", undefined, { socket_id: id, activity_timeout: 20 });
  return socket;
}
