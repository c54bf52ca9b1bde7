import type { Task, Work } from "./agenda";
import { type Link, type LinkContext, areSame, paramsFor, positionOf } from "./link";
import type { BrokerRecord, TransportName } from "./protocol";
import type { Subscription } from "./subscription";
import type { Token } from "./token";

export interface StreamOptions {
  connectTimeout: number;
  silenceTimeout: number;
  /** However it has ended, the next check finds out why. */
  onEnded(stream: Stream): void;
}

/** What SSE and a WebSocket have in common: records, each with a cursor for all channels. */
export abstract class Stream implements Link {
  abstract readonly transport: TransportName | undefined;
  /** The broker's first record has come through, so this transport works here. */
  isReady = false;
  /** The broker has agreed to a subscription. */
  hasServed = false;
  protected readonly task: Task;
  /** The latest token that the broker has been shown. */
  protected token: Token | undefined;

  constructor(
    protected readonly cx: LinkContext,
    work: Work,
    private readonly options: StreamOptions,
  ) {
    this.task = cx.agenda.start(work, {
      onRecord: (record) => this.receive(record),
      onDone: () => this.end(),
      onFailed: () => this.end(),
    }, options.connectTimeout);
  }

  abstract follow(wanted: Subscription[]): boolean;

  close(): void {
    this.task.cancel();
  }

  protected abstract take(record: BrokerRecord): void;

  protected end(): void {
    this.close();
    this.options.onEnded(this);
  }

  /** Gives a record to its channel, if that is among those that the stream's cursors speak for. */
  protected distribute(record: BrokerRecord, covered: Subscription[], named: Subscription[]): void {
    const subscription = covered.find(({ name }) => name === record.channel);
    subscription?.take(record);
    // The list that follows a gap may be cut off.
    if (subscription?.isPresence && record.event === "parkd:gap") subscription.needsMembers = true;
    if (!record.cursor) return;
    const position = positionOf(record.cursor, named);
    for (const each of covered) each.advance(position);
  }

  private receive(record: BrokerRecord): void {
    this.task.limit(this.options.silenceTimeout);
    this.isReady ||= record.event === "parkd:ready";
    try {
      this.take(record);
    } catch (error) {
      // A damaged delta has moved no position, and the next connection sends the event whole.
      this.cx.agenda.notify({ name: "error", data: error });
      return this.end();
    }
    if (record.event !== "parkd:closed") return;
    if (record.code === 401) this.cx.authorization.discard(this.token);
    this.end();
  }
}

/** Server-sent events. A check has confirmed its channels, and they cannot change. */
export class EventStream extends Stream {
  constructor(
    cx: LinkContext,
    private readonly subscriptions: Subscription[],
    options: StreamOptions,
  ) {
    super(cx, { kind: "sse", params: paramsFor(cx, subscriptions) }, options);
    this.token = cx.authorization.token;
  }

  get transport(): TransportName | undefined {
    return this.isReady ? "sse" : undefined;
  }

  follow(wanted: Subscription[]): boolean {
    return areSame(wanted, this.subscriptions);
  }

  protected take(record: BrokerRecord): void {
    this.hasServed = this.isReady;
    this.distribute(record, this.subscriptions, this.subscriptions);
  }
}
