import type { Channel } from "./channel";
import type { CommandSocket, Reply } from "./socket";
import { Refusal, type SubscribeParams } from "./transports";

/** What the client has to offer for its channels to be kept on a WebSocket. */
export interface Owner {
  wanted(): Channel[];
  paramsFor(channels: Channel[]): SubscribeParams;
  /** Gets a token if one is lacking, or in any case for a renewal. It never rejects. */
  authorize(isRenewal: boolean): Promise<void>;
  /** From here on the socket's cursors name every subscribed channel. */
  onLive(cursor: string | undefined): void;
  /** The listeners have been told of a reply. */
  onSettled(): void;
  onTruncated(name: string): void;
  /** Ends the connection, so that the next one begins afresh. */
  drop(): void;
}

/** A token is renewed when this share of its remaining time has passed. */
const RENEWAL_SHARE = 0.75;
const SHORTEST_RENEWAL_MILLIS = 500;
const LONGEST_RENEWAL_MILLIS = 86_400_000;

/** Keeps the channels and the token of one WebSocket the same as the client's. */
export class Subscriptions {
  /** The channels that the broker has been asked for, and whether it has agreed yet. */
  private readonly held = new Map<Channel, boolean>();
  private sentToken?: string;
  private renewal?: ReturnType<typeof setTimeout>;
  private updates = Promise.resolve();

  constructor(readonly socket: CommandSocket, private readonly owner: Owner, private readonly signal: AbortSignal) {
    signal.addEventListener("abort", () => clearTimeout(this.renewal));
  }

  /** Records that come before the broker has agreed belong to an earlier subscription. */
  has(channel: Channel): boolean {
    return this.held.get(channel) ?? false;
  }

  update(isRenewal = false): void {
    this.updates = this.updates.then(async () => {
      if (!this.signal.aborted) await this.owner.authorize(isRenewal);
      if (!this.signal.aborted) this.sendChanges();
    });
  }

  private sendChanges(): void {
    const wanted = this.owner.wanted();
    const left = [...this.held.keys()].filter((channel) => !wanted.includes(channel));
    const joined = wanted.filter((channel) => !this.held.has(channel));
    for (const channel of left) this.held.delete(channel);
    for (const channel of joined) this.held.set(channel, false);
    if (left.length > 0) this.socket.send("unsubscribe", { channels: left.map(({ name }) => name) }, () => undefined);

    const params = this.owner.paramsFor(joined);
    const auth_token = params.auth_token === this.sentToken ? undefined : params.auth_token;
    this.sentToken = params.auth_token;
    if (joined.length > 0) this.socket.send("subscribe", { ...params, auth_token }, (reply) => this.takeReply(reply, joined));
    else if (auth_token) this.socket.send("token", { auth_token }, (reply) => this.takeReply(reply, []));
  }

  private takeReply({ ok, refused = [], truncated = [], expires_in, cursor }: Reply, joined: Channel[]): void {
    if (!ok || refused.some(({ code }) => code === 401)) return this.owner.drop();
    // A listener may save the cursor or reconnect, so the cursor has to name the new channels first.
    this.owner.onLive(cursor);
    clearTimeout(this.renewal);
    if (expires_in !== undefined) {
      const millis = Math.min(Math.max(1000 * RENEWAL_SHARE * expires_in, SHORTEST_RENEWAL_MILLIS), LONGEST_RENEWAL_MILLIS);
      this.renewal = setTimeout(() => this.update(true), millis);
    }
    for (const channel of joined.filter((each) => this.held.has(each))) {
      const refusal = refused.find((each) => each.channel === channel.name);
      if (refusal) {
        this.held.delete(channel);
        channel.refuse(new Refusal(refusal.code, refusal.error));
        continue;
      }
      this.held.set(channel, true);
      // A presence channel is confirmed by its list of members, which follows.
      if (!channel.isPresence) channel.confirm();
    }
    for (const name of truncated) this.owner.onTruncated(name);
    this.owner.onSettled();
  }
}
