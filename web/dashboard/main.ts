import { fieldsOf, fillRows, find, formatCount, make } from "./dom";
import { Plots } from "./plots";

interface ChannelSummary {
  name: string;
  subscriber_count: number;
  user_count?: number;
}

interface LoggedEvent {
  id: string;
  channel: string;
  event: string;
  data: unknown;
}

const MAX_EVENTS = 200;
const plots = new Plots();
const events = new Map<string, LoggedEvent>();
let chosenChannel = "";

/** Addresses are relative, so that a path prefix works. The secret stays in the form. */
async function api<Body>(path: string, body?: string): Promise<Body> {
  const { app = "", secret } = fieldsOf("#login");
  const response = await fetch(`apps/${encodeURIComponent(app)}/${path}`, { method: body ? "POST" : "GET", body, headers: { Authorization: `Bearer ${secret}` } });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function showStatus(status: unknown): void {
  find("#status").textContent = status instanceof Error ? status.message : String(status);
  find("#status").classList.toggle("failing", status instanceof Error);
}

async function showChannels(): Promise<void> {
  const prefix = encodeURIComponent(find<HTMLInputElement>("#prefix").value);
  const { data } = await api<{ data: ChannelSummary[] }>(`channels?filter_by_prefix=${prefix}&paginate_count=50&paginate_direction=after&paginate_page_order=asc`);
  fillRows("#channels", data.map(({ name, subscriber_count, user_count }) => {
    const choose = (): void => {
      chosenChannel = name;
      showMembers().catch(showStatus);
    };
    const members = user_count === undefined ? "" : Object.assign(make("button", `${formatCount(user_count)} ›`), { onclick: choose });
    return [name, formatCount(subscriber_count), members];
  }));
}

async function showMembers(): Promise<void> {
  if (!chosenChannel) return;
  const { users } = await api<{ users: { id: string; user_info: unknown }[] }>(`channels/${encodeURIComponent(chosenChannel)}/users`);
  find("#members").replaceChildren(...users.slice(0, 200).map(({ id, user_info }) => Object.assign(make("li", id), { title: JSON.stringify(user_info) })));
}

async function showEvents(): Promise<void> {
  for (const event of (await api<{ events: LoggedEvent[] }>("events/log")).events.reverse()) events.set(`${event.id} ${event.channel}`, event);
  for (const key of [...events.keys()].slice(0, -MAX_EVENTS)) events.delete(key);
  fillRows("#events", [...events.values()].reverse().map(({ id, channel, event, data }) => {
    return [new Date(Number(id) / 1000).toLocaleTimeString("en-GB"), channel, event, typeof data === "string" ? data : JSON.stringify(data)];
  }));
}

async function refresh(): Promise<void> {
  if (!document.hidden) {
    const metrics = fetch("metrics").then(async (response) => plots.update(await response.text()));
    await Promise.all([metrics, showChannels(), showMembers(), showEvents()]).then(() => showStatus(`${fieldsOf("#login").app} on ${location.host}`), showStatus);
  }
  setTimeout(refresh, 1000);
}

function asJson(text: string): string {
  try {
    JSON.parse(text);
    return text;
  } catch {
    return JSON.stringify(text);
  }
}

find("#login").onsubmit = (submission) => {
  submission.preventDefault();
  api("connections").then(() => {
    [find("#login").hidden, find("main").hidden] = [true, false];
    return refresh();
  }, showStatus);
};

find("#publish").onsubmit = async (submission) => {
  submission.preventDefault();
  const { channel, event, data = "" } = fieldsOf("#publish");
  const body = `{"channel":${JSON.stringify(channel)},"event":${JSON.stringify(event)},"data":${asJson(data)}}`;
  find("#publish output").textContent = await api<{ id: string }>("events", body).then(({ id }) => `id ${id}`, (error: Error) => error.message);
};
