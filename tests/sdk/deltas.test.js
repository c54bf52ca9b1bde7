import assert from "node:assert/strict";
import { once as onceOn } from "node:events";
import { test } from "node:test";

import { applyDelta } from "fossil-delta";
import WebSocket from "ws";

import { NATIVE_TRANSPORTS, clientOf, once } from "./native.js";
import { eventually, seededRandom, startParkd } from "./support.js";

const PIECES = ["é", "😀", "word ", "\"", "\\", "\n", ',"base":true', "0123456789abcdef"];

/** The versions of a document that is edited at random, and now and then replaced. */
function versions(seed, count) {
  const random = seededRandom(seed);
  const some = (length) => Array.from({ length }, () => PIECES[random(PIECES.length)] + random(1000));
  let pieces = some(300);
  return Array.from({ length: count }, () => {
    if (random(20) === 0) pieces = some(random(400));
    for (let edits = random(4); edits > 0; edits--) pieces.splice(random(pieces.length + 1), random(5), ...some(random(5)));
    return { text: pieces.join(""), base: true };
  });
}

async function publish(parkd, fields, dataText) {
  const body = `${JSON.stringify({ channel: "doc", event: "e", ...fields }).slice(0, -1)},"data":${dataText}}`;
  assert.ok((await fetch(`${parkd.url}/apps/app-id/events`, { method: "POST", body, headers: { Authorization: "Bearer app-secret" } })).ok);
}

async function openSocket(t, url) {
  const socket = new WebSocket(url.replace("http", "ws"));
  t.after(() => socket.terminate());
  const frames = [];
  socket.on("message", (bytes) => frames.push(String(bytes)));
  await onceOn(socket, "message");
  return { frames, send: (event, data) => socket.send(JSON.stringify({ event, data })) };
}

function rebuild(base, delta) {
  return Buffer.from(applyDelta(Buffer.from(base), Buffer.from(delta, "base64"))).toString();
}

test("Pusher subscribers with different bases all rebuild every version, in far fewer bytes", async (t) => {
  const parkd = await startParkd(t);
  const [whole, byConnection, filtered] = await Promise.all([0, 1, 2].map(() => openSocket(t, `${parkd.url}/app/app-key?protocol=7`)));
  byConnection.send("pusher:enable_delta_compression", { algorithms: ["xdelta3"] });
  for (const { send } of [whole, byConnection]) send("pusher:subscribe", { channel: "doc" });
  filtered.send("pusher:subscribe", { channel: "doc", delta: { enabled: true }, filter: { key: "third", cmp: "eq", val: "0" } });
  const socket_id = JSON.parse(JSON.parse(byConnection.frames[0]).data).socket_id;
  for (const { frames } of [whole, byConnection, filtered]) {
    await eventually(() => frames.at(-1).includes("subscription_succeeded"));
    frames.length = 0;
  }
  const documents = versions(1, 200);
  for (const [n, document] of documents.entries()) {
    const fields = { tags: { third: n % 3 }, delta: n !== 51, socket_id: n === 70 ? socket_id : undefined };
    await publish(parkd, fields, JSON.stringify(n % 2 ? document : JSON.stringify(document)));
  }
  await eventually(() => whole.frames.length === 200 && byConnection.frames.length === 199 && filtered.frames.length === 67);

  const decode = ({ frames }) => {
    let base;
    return frames.map((text) => {
      const { event, data, sequence } = JSON.parse(text);
      if (event !== "pusher:delta" && sequence === undefined) return JSON.parse(data);
      base = event === "pusher:delta" ? rebuild(base, data.delta) : text;
      return JSON.parse(base).data;
    });
  };
  assert.deepEqual(decode(byConnection), documents.filter((_, n) => n !== 70));
  assert.deepEqual(decode(filtered), documents.filter((_, n) => n % 3 === 0));
  assert.equal(byConnection.frames[51], whole.frames[51]);
  assert.ok(2 * byConnection.frames.join("").length < whole.frames.join("").length);
});

test("native deltas give the published text byte for byte", async (t) => {
  const parkd = await startParkd(t);
  const { frames } = await openSocket(t, `${parkd.url}/app/app-key/ws?channel=doc&delta=fossil`);
  const texts = versions(2, 200).map((document) => JSON.stringify(document, null, 1).replace("true", "1234567890123456789.0"));
  for (const text of texts) await publish(parkd, {}, text);
  await eventually(() => frames.length === 201);
  const records = frames.slice(1).map((frame) => JSON.parse(frame));
  for (const [n, { delta, base }] of records.entries()) {
    if (base) assert.ok(frames[n + 1].includes(`"data":${texts[n]},"base":true`));
    else assert.equal(rebuild(texts[n - 1], delta), texts[n]);
  }
  assert.ok(records[0].base && records.filter(({ delta }) => delta).length > 150);
});

for (const transport of NATIVE_TRANSPORTS) {
  test(`over ${transport}, the client rebuilds every version, also after a resume`, async (t) => {
    const parkd = await startParkd(t);
    const client = clientOf(t, parkd.url, { transports: [transport] });
    const seen = [];
    client.subscribe("doc", { delta: true }).on("e", (data) => seen.push(data));
    await once(client, "connected");
    const documents = versions(3, 120);
    for (const [n, document] of documents.entries()) {
      await publish(parkd, { delta: n % 17 !== 0, tags: { base: true } }, JSON.stringify(document, null, 1));
      if (n === 60) client.reconnect();
    }
    await eventually(() => seen.length === 120);
    assert.deepEqual(seen, documents);
  });
}
