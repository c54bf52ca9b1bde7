import type { Task } from "./agenda";
import type { Link, LinkContext } from "./link";
import { PollPace } from "./pace";
import { Poll } from "./poll";
import { Refusal, type TransportName } from "./protocol";
import { Socket } from "./socket";
import { EventStream, type Stream } from "./stream";
import type { Subscription } from "./subscription";

export interface ConnectionOptions {
  /** Tried in this order. */
  transports?: TransportName[];
  autoReconnect?: boolean;
  /** Seconds that a poll stays parked, until a proxy forces less. */
  wait?: number;
  /** Milliseconds for a stream to become ready before the next transport is tried. */
  connectTimeout?: number;
  /** Milliseconds of silence after which a stream counts as dead. */
  silenceTimeout?: number;
}

type State =
  /** A halted one waits for the app to change something. */
  | { name: "idle" | "halted" }
  /** A poll for these channels has just succeeded. */
  | { name: "checked"; subscriptions: Subscription[] }
  | { name: "linked"; link: Link }
  | { name: "pausing"; task: Task };

/** Asking again would get the same answer. */
function isFinal(error: unknown): boolean {
  return error instanceof Refusal && [400, 403].includes(error.status);
}

/**
 * Keeps one link to the broker. Each connection begins with a short poll, since only that tells an
 * outage or a refusal from a transport that is blocked.
 */
export class Connection {
  /** The transport in use, while connected. */
  transport?: TransportName;
  private state: State = { name: "idle" };
  private readonly transports: TransportName[];
  private readonly pace: PollPace;
  /** How many transports have turned out not to work here. */
  private fallbacks = 0;
  private failures = 0;

  constructor(
    private readonly cx: LinkContext,
    private readonly options: ConnectionOptions,
  ) {
    this.transports = options.transports ?? ["ws", "sse", "poll"];
    this.pace = new PollPace(options.wait ?? 25);
  }

  get socket(): Socket | undefined {
    return this.state.name === "linked" && this.state.link instanceof Socket ? this.state.link : undefined;
  }

  get isHalted(): boolean {
    return this.state.name === "halted";
  }

  /** Does what is needed for exactly these channels to be read. */
  plan(wanted: Subscription[]): void {
    // The app takes `connected` to mean that its channels are ready, the guarded ones too.
    const awaitsToken = this.cx.authorization.isExpected;
    if (wanted.length === 0 && !(awaitsToken && this.socket)) {
      if (this.state.name === "linked" || this.state.name === "checked") this.drop();
      if (!awaitsToken) this.show(undefined);
      return;
    }
    if (this.state.name === "linked" && !this.state.link.follow(wanted)) this.drop();
    if (this.state.name === "idle") this.link(this.poll(wanted, undefined));
    if (this.state.name === "checked") this.link(this.linkAfterCheck(wanted, this.state.subscriptions));
    const transport = this.state.name === "linked" ? this.state.link.transport : undefined;
    if (transport && !awaitsToken) this.show(transport);
  }

  /** Ends a pause or a halt, since the app has changed something. */
  wake(): void {
    if (this.state.name === "pausing" || this.state.name === "halted") this.drop();
  }

  /** Begins again at once, with the best transport. */
  restart(): void {
    this.drop();
    this.fallbacks = 0;
    this.failures = 0;
  }

  stop(): void {
    this.drop();
    this.show(undefined);
  }

  private link(link: Link): void {
    this.state = { name: "linked", link };
  }

  private drop(): void {
    if (this.state.name === "linked") this.state.link.close();
    if (this.state.name === "pausing") this.state.task.cancel();
    this.state = { name: "idle" };
  }

  private linkAfterCheck(wanted: Subscription[], checked: Subscription[]): Link {
    const transport = this.transports[this.fallbacks % this.transports.length];
    const options = {
      connectTimeout: this.options.connectTimeout ?? 5000,
      silenceTimeout: this.options.silenceTimeout ?? 45_000,
      onEnded: (stream: Stream) => this.noteEnd(stream),
    };
    if (transport === "ws") return new Socket(this.cx, options);
    const isChecked = wanted.every((each) => checked.includes(each) && each.state === "subscribed");
    if (!isChecked) return this.poll(wanted, undefined);
    if (transport === "sse") return new EventStream(this.cx, wanted, options);
    return this.poll(wanted, this.pace.wait(this.cx.agenda.now));
  }

  private poll(subscriptions: Subscription[], wait: number | undefined): Poll {
    const { agenda } = this.cx;
    const started = agenda.now;
    return new Poll(this.cx, subscriptions, wait, {
      onPage: () => {
        if (wait !== undefined) this.failures = 0;
        this.state = { name: "checked", subscriptions };
      },
      onRefused: (error) => {
        this.state = { name: "idle" };
        // With no channel left the whole connection has failed, which some apps listen for.
        if (subscriptions.every(({ state }) => state === "refused")) agenda.notify({ name: "error", data: error });
      },
      onFailed: (error) => {
        if (wait !== undefined) this.pace.noteCut(started, agenda.now);
        agenda.notify({ name: "error", data: error });
        this.pause(!isFinal(error));
      },
    });
  }

  private noteEnd({ isReady, hasServed }: Stream): void {
    if (hasServed) this.failures = 0;
    const hasNextTransport = !isReady && ++this.fallbacks % this.transports.length !== 0;
    if (hasNextTransport) this.state = { name: "idle" };
    else this.pause(true);
  }

  private pause(isWorthRetrying: boolean): void {
    this.show(undefined);
    if (!isWorthRetrying || !this.cx.retries) {
      this.state = { name: "halted" };
      return;
    }
    const task = this.cx.agenda.backOff(this.failures++, () => (this.state = { name: "idle" }));
    this.state = { name: "pausing", task };
  }

  private show(transport: TransportName | undefined): void {
    const wasConnected = this.transport !== undefined;
    this.transport = transport;
    if (wasConnected === (transport !== undefined)) return;
    this.cx.agenda.notify({ name: transport ? "connected" : "disconnected", data: { transport } });
  }
}
