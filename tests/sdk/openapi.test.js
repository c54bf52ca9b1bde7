import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import Ajv from "ajv/dist/2020.js";
import { parse } from "yaml";

import { app, inRepository, startParkd, subscribed, token } from "./support.js";

const description = parse(readFileSync(inRepository("docs/openapi.yaml"), "utf8"));
const ajv = new Ajv({ strict: false });

function resolve(item) {
  return item.$ref ? item.$ref.split("/").slice(1).reduce((part, key) => part[key], description) : item;
}

function assertFits(schema, value) {
  assert.ok(ajv.validate({ ...schema, components: description.components }, value), `${ajv.errorsText()}: ${JSON.stringify(value)}`);
}

async function assertDescribed(operation, response) {
  const { content } = resolve(operation.responses[response.status] ?? operation.responses.default);
  const type = response.headers.get("content-type").split(";")[0];
  assert.ok(content[type], type);
  if (type === "application/json") return assertFits(content[type].schema, await response.json());
  const reader = response.body.getReader();
  const text = Buffer.from((await reader.read()).value).toString();
  if (content[type].schema.$ref) assertFits(content[type].schema, JSON.parse(/\{.*\}/.exec(text)[0]));
  await reader.cancel();
}

test("every operation answers its example, and a refusal, as described", async (t) => {
  const parkd = await startParkd(t, app("client_events = true"));
  await subscribed(await parkd.connect({ user: { id: "7", user_info: {} } }), "presence-room");
  for (const [path, operations] of Object.entries(description.paths)) {
    for (const [method, operation] of Object.entries(operations)) {
      await t.test(`${method} ${path}`, async () => {
        const parameters = (operation.parameters ?? []).map(resolve).filter(({ example }) => example !== undefined);
        const query = new URLSearchParams(parameters.filter((each) => each.in === "query").map(({ name, example }) => [name, example]));
        const url = `${parkd.url}${path.replace(/\{(\w+)\}/g, (_, name) => parameters.find((each) => each.name === name).example)}?${query}`;
        const { schema, example } = operation.requestBody?.content["application/json"] ?? {};
        if (example) assertFits(schema, example);
        const send = (headers) => fetch(url, { method: method.toUpperCase(), headers, body: JSON.stringify(example) });

        const needsToken = operation.security?.[0]?.token !== undefined;
        const response = await send({ Authorization: `Bearer ${needsToken ? token("presence-*") : "app-secret"}` });
        assert.equal(response.status, path.endsWith("/ws") ? 426 : 200);
        await assertDescribed(operation, response);
        const anonymous = await send({});
        assert.equal(anonymous.status === 401, needsToken || operation.security === undefined);
        await assertDescribed(operation, anonymous);
      });
    }
  }
});
