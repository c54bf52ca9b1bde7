import type { Task } from "./agenda";
import { type LinkContext, paramsFor, refuse } from "./link";
import { type BrokerRecord, Refusal, type Reply, type TransportName } from "./protocol";
import { Stream, type StreamOptions } from "./stream";
import type { Subscription } from "./subscription";
import type { Token } from "./token";

/** A token is renewed when this share of its remaining time has passed. */
const RENEWAL_SHARE = 0.75;
const SHORTEST_RENEWAL_MILLIS = 500;
const LONGEST_RENEWAL_MILLIS = 86_400_000;

export interface Caller {
  onReply(reply: Reply): void;
  onClose?(): void;
}

/** One request for a channel. The same channel may be asked for again before the reply has come. */
interface Request {
  subscription: Subscription;
  /** Records that come before the broker has agreed belong to an earlier request. */
  isGranted: boolean;
}

/** A WebSocket. Commands keep its channels and its token the same as the client's. */
export class Socket extends Stream {
  private readonly requests = new Map<Subscription, Request>();
  /** The broker's cursors name these until it has answered the command to leave them. */
  private readonly leaving = new Set<Request>();
  private readonly callers = new Map<number, Caller>();
  private lastId = 0;
  private renewal?: Task;

  constructor(cx: LinkContext, options: StreamOptions) {
    super(cx, { kind: "socket" }, options);
  }

  get transport(): TransportName | undefined {
    const isSettled = [...this.requests.values()].every(({ isGranted }) => isGranted);
    return this.hasServed && isSettled ? "ws" : undefined;
  }

  has(subscription: Subscription): boolean {
    return this.requests.get(subscription)?.isGranted ?? false;
  }

  follow(wanted: Subscription[]): boolean {
    if (!this.isReady) return true;
    const kept = new Set(wanted);
    this.leave([...this.requests.values()].filter(({ subscription }) => !kept.has(subscription)));
    this.join(wanted.filter((subscription) => !this.requests.has(subscription)));
    return true;
  }

  /** `fields` is a JSON object with at least one field. */
  call(command: string, fields: string, caller: Caller): void {
    const id = ++this.lastId;
    this.callers.set(id, caller);
    this.task.send(`{"command":"${command}","id":${id},${fields.slice(1)}`);
  }

  override close(): void {
    super.close();
    this.renewal?.cancel();
    for (const caller of this.callers.values()) caller.onClose?.();
    this.callers.clear();
  }

  protected take(record: BrokerRecord): void {
    if (record.event === "parkd:reply") {
      const reply = record as Reply;
      const caller = this.callers.get(reply.to);
      this.callers.delete(reply.to);
      caller?.onReply(reply);
    }
    const requests = [...this.requests.values()];
    const covered = requests.filter(({ isGranted }) => isGranted).map(({ subscription }) => subscription);
    const named = [...requests, ...this.leaving].map(({ subscription }) => subscription);
    this.distribute(record, covered, named);
  }

  private leave(requests: Request[]): void {
    if (requests.length === 0) return;
    for (const request of requests) {
      this.requests.delete(request.subscription);
      this.leaving.add(request);
    }
    const channels = requests.map(({ subscription }) => subscription.name);
    this.call("unsubscribe", JSON.stringify({ channels }), {
      onReply: ({ ok }) => (ok ? requests.forEach((request) => this.leaving.delete(request)) : this.abandon()),
    });
  }

  /** Also shows the broker a new token, with or without channels. */
  private join(subscriptions: Subscription[]): void {
    const { token } = this.cx.authorization;
    const isTokenNew = token !== undefined && token !== this.token;
    if (subscriptions.length === 0 && !isTokenNew) return;
    const params = paramsFor(this.cx, subscriptions);
    const auth_token = isTokenNew ? token.text : undefined;
    this.token = token ?? this.token;
    const requests = subscriptions.map((subscription) => ({ subscription, isGranted: false }));
    for (const request of requests) this.requests.set(request.subscription, request);

    const caller = { onReply: (reply: Reply) => this.settle(reply, requests, token, isTokenNew) };
    if (requests.length > 0) this.call("subscribe", JSON.stringify({ ...params, auth_token }), caller);
    else this.call("token", JSON.stringify({ auth_token }), caller);
  }

  private settle(reply: Reply, asked: Request[], token: Token | undefined, isTokenNew: boolean): void {
    const requests = asked.filter((request) => this.requests.get(request.subscription) === request);
    if (!reply.ok) {
      for (const { subscription } of requests) this.requests.delete(subscription);
      if (reply.code !== 401) return this.abandon();
      return this.cx.authorization.reject(token, new Refusal(401, reply.error ?? ""));
    }
    this.hasServed = true;
    if (isTokenNew) this.cx.authorization.noteAccepted();
    this.planRenewal(reply.expires_in);
    for (const request of requests) {
      const { subscription } = request;
      const refusal = reply.refused?.find(({ channel }) => channel === subscription.name);
      if (refusal) {
        this.requests.delete(subscription);
        refuse(this.cx, subscription, token, new Refusal(refusal.code, refusal.error));
        continue;
      }
      request.isGranted = true;
      subscription.confirm();
      if (reply.truncated?.includes(subscription.name)) subscription.reportTruncated();
    }
  }

  /** The channels on the socket are now in doubt, so the next connection begins afresh. */
  private abandon(): void {
    this.requests.clear();
    this.end();
  }

  private planRenewal(secondsLeft: number | undefined): void {
    this.renewal?.cancel();
    if (secondsLeft === undefined) return;
    const wanted = Math.max(1000 * RENEWAL_SHARE * secondsLeft, SHORTEST_RENEWAL_MILLIS);
    const millis = Math.min(wanted, LONGEST_RENEWAL_MILLIS);
    this.renewal = this.cx.agenda.after(millis, () => this.cx.authorization.renew());
  }
}
