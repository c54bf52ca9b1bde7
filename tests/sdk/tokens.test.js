import assert from "node:assert/strict";
import { createHmac, generateKeyPairSync, sign } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { app, eventually, serve, startParkd, temporaryFolder, token } from "./support.js";

const PAIRS = {
  RS256: generateKeyPairSync("rsa", { modulusLength: 2048 }),
  ES256: generateKeyPairSync("ec", { namedCurve: "P-256" }),
  EdDSA: generateKeyPairSync("ed25519"),
};

function jwt(header, key, claims) {
  const signed = [header, { exp: 4e9, channels: ["private-*"], ...claims }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  const hash = header.alg === "EdDSA" ? null : `sha${header.alg.slice(2)}`;
  const signature = typeof key === "string" ? createHmac(hash, key).update(signed).digest() : sign(hash, Buffer.from(signed), { key, dsaEncoding: "ieee-p1363" });
  return `${signed}.${signature.toString("base64url")}`;
}

async function statusOf(parkd, text) {
  return (await fetch(`${parkd.url}/app/app-key/poll?channel=private-a&wait=0`, { headers: { Authorization: `Bearer ${text}` } })).status;
}

test("a token secret signs tokens and cannot publish", async (t) => {
  const parkd = await startParkd(t, app('token_secret = "minting"\ntoken_audience = "push"\ntoken_issuer = "us"'));
  const parties = { aud: ["web", "push"], iss: "us" };
  for (const alg of ["HS256", "HS384", "HS512"]) assert.equal(await statusOf(parkd, jwt({ alg }, "minting", parties)), 200);
  for (const wrong of [{ aud: "web" }, { aud: undefined }, { iss: "them" }]) assert.equal(await statusOf(parkd, jwt({ alg: "HS256" }, "minting", { ...parties, ...wrong })), 401);
  assert.equal(await statusOf(parkd, token("private-a")), 401);
  const body = '{"channel":"a","event":"e","data":1}';
  assert.equal((await fetch(`${parkd.url}/apps/app-id/events`, { method: "POST", body, headers: { Authorization: "Bearer minting" } })).status, 401);
});

for (const [alg, { publicKey, privateKey }] of Object.entries(PAIRS)) {
  test(`a PEM file verifies ${alg} and nothing else`, async (t) => {
    const file = join(temporaryFolder(t), "key.pem");
    const pem = publicKey.export({ type: "spki", format: "pem" });
    writeFileSync(file, `\ufeff${pem.replaceAll("\n", "\r\n")}`);
    const parkd = await startParkd(t, app(`token_key = "${file}"`));
    const good = jwt({ alg, kid: "any" }, privateKey);
    const altered = good.split(".").with(1, jwt({ alg }, privateKey, { sub: "7" }).split(".")[1]).join(".");
    const others = Object.keys(PAIRS).filter((other) => other !== alg).map((other) => jwt({ alg: other }, PAIRS[other].privateKey));
    for (let again = 0; again < 2; again++) assert.equal(await statusOf(parkd, good), 200);
    for (const bad of [altered, jwt({ alg: "HS256" }, pem), ...others]) assert.equal(await statusOf(parkd, bad), 401);
  });
}

test("keys from a JWKS URL are awaited, rotated, and kept while it fails", async (t) => {
  const jwk = (alg) => ({ ...PAIRS[alg].publicKey.export({ format: "jwk" }), kid: alg });
  const signed = (alg) => jwt({ alg, kid: alg }, PAIRS[alg].privateKey);
  let answer = "not yet";
  let fetches = 0;
  const port = await serve(t, () => (fetches++, answer));
  const parkd = await startParkd(t, app(`token_jwks = "http://127.0.0.1:${port}/keys"`));
  assert.equal(await statusOf(parkd, signed("RS256")), 503);
  answer = JSON.stringify({ keys: [{ kty: "oct", k: "eA" }, jwk("RS256")] });
  await eventually(async () => (await statusOf(parkd, signed("RS256"))) === 200);

  answer = JSON.stringify({ keys: [jwk("ES256"), jwk("EdDSA")] });
  await eventually(async () => (await statusOf(parkd, signed("ES256"))) === 200);
  answer = "broken";
  const before = fetches;
  assert.equal(await statusOf(parkd, signed("RS256")), 401);
  await eventually(() => fetches > before);
  assert.equal(await statusOf(parkd, signed("EdDSA")), 200);
});
