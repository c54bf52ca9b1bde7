import { type Agenda, REQUEST_MILLIS, type Task } from "./agenda";
import type { Notice } from "./hold";
import { Refusal } from "./protocol";
import type { Subscription } from "./subscription";
import type { Subscriptions } from "./subscriptions";
import { Token } from "./token";

type State =
  /** A halted one waits for the app to change something. */
  | { name: "idle" | "halted" }
  | { name: "fetching" | "pausing"; task: Task };

/** Keeps a token for the channels that need one. The other channels never wait for it. */
export class Authorization {
  token?: Token;
  private state: State = { name: "idle" };
  /** The requests that have failed, and the tokens that were refused, since one last worked. */
  private failures = 0;
  private isRenewalDue = false;
  private wasLastRejected = false;

  constructor(
    private readonly agenda: Agenda<Notice>,
    private readonly subscriptions: Subscriptions,
    private readonly retries: boolean,
  ) {}

  /** Whether a token is on its way, with no reason to doubt that it will come. */
  get isExpected(): boolean {
    return this.state.name === "fetching" && this.failures === 0;
  }

  allows({ needsToken, name }: Subscription): boolean {
    return !needsToken || (this.token?.allows(name) ?? false);
  }

  plan(): void {
    if (this.state.name !== "idle") return;
    const guarded = this.guarded();
    if (!guarded.some((subscription) => this.isRenewalDue || !this.allows(subscription))) return;
    const task = this.agenda.start<string>({ kind: "token", channels: guarded.map(({ name }) => name) }, {
      onDone: (text) => this.adopt(text, guarded),
      onFailed: (error) => {
        this.agenda.notify({ name: "error", data: error });
        this.pause();
      },
    }, REQUEST_MILLIS);
    this.state = { name: "fetching", task };
  }

  /** The present token serves until the next one has come. */
  renew(): void {
    this.isRenewalDue = true;
  }

  /** The broker has let the client into a guarded channel. */
  noteAccepted(): void {
    if (this.wasLastRejected) this.failures = 0;
    this.wasLastRejected = false;
  }

  /** The broker has ended a subscription that the token had opened. */
  discard(token: Token | undefined): void {
    if (token === this.token) this.token = undefined;
  }

  /** A token may simply have run out, so only the second one in a row is the app's fault. */
  reject(token: Token | undefined, error: Refusal): void {
    if (token !== this.token) return;
    this.token = undefined;
    if (this.wasLastRejected) this.distrust(error);
    this.wasLastRejected = true;
  }

  /** Ends a pause, since the app has changed something. */
  wake(): void {
    if (this.state.name !== "fetching") this.stop();
  }

  stop(): void {
    if ("task" in this.state) this.state.task.cancel();
    this.state = { name: "idle" };
  }

  /** Forgets the token and its troubles, since another user may have signed in. */
  reset(): void {
    this.stop();
    this.token = undefined;
    this.failures = 0;
    this.wasLastRejected = false;
  }

  private guarded(): Subscription[] {
    return this.subscriptions.all().filter(({ isWanted, needsToken }) => isWanted && needsToken);
  }

  /** An empty text means that the app has turned the user down. */
  private adopt(text: string, asked: Subscription[]): void {
    this.state = { name: "idle" };
    this.isRenewalDue = false;
    try {
      this.token = text ? new Token(text) : undefined;
    } catch (error) {
      // The present token may well have time left.
      if (this.token) this.renew();
      return this.distrust(error as Refusal);
    }
    if (!this.wasLastRejected) this.failures = 0;
    for (const subscription of asked.filter((each) => !this.allows(each))) {
      subscription.refuse(new Refusal(403, `not allowed: ${subscription.name}`));
    }
  }

  /** It goes on trying, because a new key or a slow clock can make a good token look bad. */
  private distrust(error: Refusal): void {
    for (const subscription of this.guarded()) {
      if (!this.allows(subscription)) subscription.interrupt(error);
    }
    this.agenda.notify({ name: "error", data: error });
    this.pause();
  }

  private pause(): void {
    this.stop();
    const earlierFailures = this.failures++;
    if (!this.retries) {
      this.state = { name: "halted" };
      return;
    }
    const task = this.agenda.backOff(earlierFailures, () => (this.state = { name: "idle" }));
    this.state = { name: "pausing", task };
  }
}
