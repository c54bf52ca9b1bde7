import assert from "node:assert/strict";
import { constants, createHmac, generateKeyPairSync, sign } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { app, eventually, serve, startParkd, temporaryFolder, token } from "./support.js";

const PAIRS = {
  RS256: generateKeyPairSync("rsa", { modulusLength: 2048 }),
  ES256: generateKeyPairSync("ec", { namedCurve: "P-256" }),
  ES384: generateKeyPairSync("ec", { namedCurve: "P-384" }),
  EdDSA: generateKeyPairSync("ed25519"),
};

function jwt(header, key, claims) {
  const signed = [header, { exp: 4e9, channels: ["private-*"], ...claims }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  const hash = header.alg.startsWith("Ed") ? null : `sha${header.alg.slice(2)}`;
  const padding = header.alg === "PS256" ? { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 } : {};
  const signature = typeof key === "string" ? createHmac(hash, key).update(signed).digest() : sign(hash, Buffer.from(signed), { key, dsaEncoding: "ieee-p1363", ...padding });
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

const jwkOf = (kind, more) => ({ ...PAIRS[kind].publicKey.export({ format: "jwk" }), ...more });

async function startWithKeys(t, keys, settings = "") {
  const port = await serve(t, () => JSON.stringify({ keys: keys() }));
  const parkd = await startParkd(t, app(`token_jwks = "http://127.0.0.1:${port}/keys"\n${settings}`));
  await eventually(async () => (await statusOf(parkd, jwt({ alg: "RS256" }, PAIRS.RS256.privateKey))) !== 503);
  return parkd;
}

test("a key set's keys are read as providers write them, and used only as they say", async (t) => {
  const modulus = Buffer.from(jwkOf("RS256").n, "base64url");
  const cases = [
    ...["RS384", "RS512", "PS256"].map((alg) => ["RS256", alg, {}, 200]),
    ["RS256", "PS256", { alg: "PS256" }, 200],
    ["RS256", "PS256", { alg: "RS256" }, 401],
    ["ES384", "ES384", {}, 200],
    ["EdDSA", "Ed25519", { alg: "EdDSA" }, 200],
    ["EdDSA", "EdDSA", { alg: "Ed25519" }, 200],
    ["RS256", "RS256", { n: Buffer.concat([Buffer.of(0), modulus]).toString("base64url") }, 200],
    ["RS256", "RS256", { n: modulus.toString("base64") }, 200],
    ["RS256", "RS256", { key_ops: ["verify"], use: "sig" }, 200],
    ["RS256", "RS256", { key_ops: ["encrypt"] }, 401],
    ["RS256", "RS256", { use: "enc" }, 401],
  ];
  const others = Array.from({ length: 40 }, (_, index) => jwkOf("ES256", { kid: `other${index}` }));
  const parkd = await startWithKeys(t, () => [...others, ...cases.map(([kind, , fields], index) => jwkOf(kind, { kid: `${index}`, ...fields }))]);
  for (const [index, [kind, alg, fields, status]] of cases.entries()) {
    assert.equal(await statusOf(parkd, jwt({ alg, kid: `${index}` }, PAIRS[kind].privateKey)), status, `${alg} ${Object.keys(fields)}`);
  }
});

test("a token may be a few seconds early, but not for another audience or an unknown extension", async (t) => {
  const parkd = await startWithKeys(t, () => [jwkOf("ES256")]);
  const signed = (header, claims) => jwt({ alg: "ES256", ...header }, PAIRS.ES256.privateKey, claims);
  assert.equal(await statusOf(parkd, signed({}, { nbf: Date.now() / 1000 + 5 })), 200);
  assert.equal(await statusOf(parkd, signed({}, { nbf: Date.now() / 1000 + 300 })), 401);
  assert.equal(await statusOf(parkd, signed({ crit: ["x"], x: 1 })), 401);
  const refused = await fetch(`${parkd.url}/app/app-key/poll?channel=private-a&wait=0&auth_token=${signed({}, { aud: "another-project" })}`);
  assert.equal(refused.status, 401);
  assert.match(await refused.text(), /token_audience/);
  assert.equal(await statusOf(parkd, jwt({ alg: "HS256" }, "app-secret", { aud: "ours" })), 200);
});

for (const [name, left] of [["no key", []], ["only keys of unknown kinds", [{ kty: "oct", k: "eA" }]]]) {
  test(`a set with ${name} admits nobody`, async (t) => {
    let keys = [jwkOf("ES256")];
    const parkd = await startWithKeys(t, () => keys);
    const text = jwt({ alg: "ES256" }, PAIRS.ES256.privateKey);
    assert.equal(await statusOf(parkd, text), 200);
    keys = left;
    // A token that no key fits has the set fetched again.
    await statusOf(parkd, jwt({ alg: "EdDSA" }, PAIRS.EdDSA.privateKey));
    await eventually(async () => (await statusOf(parkd, text)) === 401);
  });
}
