import { fieldsOf, fillRows, find, formatCount, make } from "./dom";
import { asJson, parseExactly } from "./json";
import { Plots } from "./plots";

interface ChannelSummary {
  name: string;
  subscriber_count: number;
  user_count?: number;
}

interface ChannelPage {
  data: ChannelSummary[];
  meta: { next_after_position: unknown[] | null };
}

interface LoggedEvent {
  id: string;
  channel: string;
  event: string;
  data: unknown;
}

const MAX_EVENTS = 200;
const MAX_MEMBERS = 200;
/** The login lasts as long as the tab does. */
const LOGIN_KEY = `parkd login ${location.pathname}`;
/** The position after which each page of channels begins, from the second to the current one. */
const pageStarts: string[] = [];
let nextPageStart: string | undefined;
const plots = new Plots();
const events = new Map<string, LoggedEvent>();
let chosenChannel = "";

/** Addresses are relative, so that a path prefix works. */
async function api<Body>(path: string, body?: string, parse: (text: string) => unknown = JSON.parse): Promise<Body> {
  const { app = "", secret } = fieldsOf("#login");
  const response = await fetch(`apps/${encodeURIComponent(app)}/${path}`, { method: body ? "POST" : "GET", body, headers: { Authorization: `Bearer ${secret}` } });
  if (!response.ok) throw new Error((await response.json()).error);
  return parse(await response.text()) as Body;
}

function showStatus(status: unknown): void {
  find("#status").textContent = status instanceof Error ? status.message : String(status);
  find("#status").classList.toggle("failing", status instanceof Error);
}

async function showChannels(): Promise<void> {
  const prefix = encodeURIComponent(find<HTMLInputElement>("#prefix").value);
  const start = pageStarts.at(-1);
  const position = start ? `&paginate_position=${encodeURIComponent(start)}` : "";
  const { data, meta } = await api<ChannelPage>(`channels?filter_by_prefix=${prefix}&paginate_count=50&paginate_direction=after&paginate_page_order=asc${position}`);
  if (start !== pageStarts.at(-1)) return;
  nextPageStart = meta.next_after_position ? JSON.stringify(meta.next_after_position) : undefined;
  find<HTMLButtonElement>("#previous").disabled = !start;
  find<HTMLButtonElement>("#next").disabled = !nextPageStart;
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
  const { users } = await api<{ users: { id: string; user_info: unknown }[] }>(`channels/${encodeURIComponent(chosenChannel)}/users`, undefined, parseExactly);
  const items = users.slice(0, MAX_MEMBERS).map(({ id, user_info }) => make("li", id, user_info === null ? "" : make("code", JSON.stringify(user_info))));
  if (users.length > MAX_MEMBERS) items.push(make("li", `and ${formatCount(users.length - MAX_MEMBERS)} more`));
  find("#members").replaceChildren(...items);
}

async function showEvents(): Promise<void> {
  for (const event of (await api<{ events: LoggedEvent[] }>("events/log", undefined, parseExactly)).events.reverse()) events.set(`${event.id} ${event.channel}`, event);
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

async function signIn(): Promise<void> {
  await api("connections");
  sessionStorage.setItem(LOGIN_KEY, JSON.stringify(fieldsOf("#login")));
  find("#login").hidden = true;
  find("main").hidden = false;
  find("#sign-out").hidden = false;
  await refresh();
}

function turnPage(change: () => void): void {
  change();
  showChannels().catch(showStatus);
}

find("#login").onsubmit = (submission) => {
  submission.preventDefault();
  signIn().catch(showStatus);
};

find("#sign-out").onclick = () => {
  sessionStorage.removeItem(LOGIN_KEY);
  location.reload();
};

find("#prefix").oninput = () => turnPage(() => (pageStarts.length = 0));
find("#previous").onclick = () => turnPage(() => pageStarts.pop());
find("#next").onclick = () => turnPage(() => nextPageStart && nextPageStart !== pageStarts.at(-1) && pageStarts.push(nextPageStart));

find("#publish").onsubmit = async (submission) => {
  submission.preventDefault();
  const { channel, event, data = "" } = fieldsOf("#publish");
  const body = `{"channel":${JSON.stringify(channel)},"event":${JSON.stringify(event)},"data":${asJson(data)}}`;
  find("#publish output").textContent = await api<{ id: string }>("events", body).then(({ id }) => `id ${id}`, (error: Error) => error.message);
};

const savedLogin = sessionStorage.getItem(LOGIN_KEY);
if (savedLogin) {
  for (const [name, value] of Object.entries<string>(JSON.parse(savedLogin))) find<HTMLInputElement>(`#login [name=${name}]`).value = value;
  signIn().catch(showStatus);
}
