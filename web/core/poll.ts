import { REQUEST_MILLIS, type Task } from "./agenda";
import { type Link, type LinkContext, areSame, paramsFor, positionOf, refuse } from "./link";
import { type Page, Refusal } from "./protocol";
import type { Subscription } from "./subscription";
import type { Token } from "./token";

export interface PollListener {
  /** The whole page has been taken. */
  onPage(): void;
  /** A channel or the token was at fault, so the next poll will be a different one. */
  onRefused(error: Refusal): void;
  onFailed(error: unknown): void;
}

/** One poll. Without `wait` it is a check: it fixes positions and shows the broker's errors. */
export class Poll implements Link {
  readonly transport: "poll" | undefined;
  private readonly task: Task;
  private readonly token: Token | undefined;
  private isClosed = false;

  constructor(
    private readonly cx: LinkContext,
    private readonly subscriptions: Subscription[],
    wait: number | undefined,
    private readonly listener: PollListener,
  ) {
    this.transport = wait === undefined ? undefined : "poll";
    this.token = cx.authorization.token;
    this.task = cx.agenda.start<Page>({ kind: "poll", params: paramsFor(cx, subscriptions), wait: wait ?? 0 }, {
      onDone: (page) => cx.agenda.continueWith([...this.stepsFor(page), () => this.finish(page)]),
      onFailed: (error) => this.fail(error),
    }, 1000 * (wait ?? 0) + REQUEST_MILLIS);
  }

  /** A check is soon over. Cutting it short would starve a page that keeps changing its channels. */
  follow(wanted: Subscription[]): boolean {
    return this.transport === undefined || areSame(wanted, this.subscriptions);
  }

  close(): void {
    this.isClosed = true;
    this.task.cancel();
  }

  /** Listeners run between the steps, and may save the cursor at any of them. */
  private stepsFor(page: Page): (() => void)[] {
    const end = positionOf(page.cursor, this.subscriptions);
    const reachEnd = (): void => this.subscriptions.forEach((subscription) => subscription.advance(end));
    if (page.closed) return [reachEnd];

    // An older broker gives no start. Its channels then move only at the end of the page.
    const startCursor = page.events.length === 0 ? page.cursor : page.start;
    const start = startCursor ? { ...end, cursor: startCursor } : undefined;
    const members = new Map(Object.entries(page.members ?? {}));
    const openings = this.subscriptions.flatMap((subscription) => {
      const { name } = subscription;
      const hasGap = page.gaps.includes(name);
      const open = (): void => {
        if (start && !hasGap) subscription.advance(start);
        if (members.has(name)) subscription.take({ event: "parkd:members", data: members.get(name) });
        subscription.confirm();
        if (page.truncated?.includes(name)) subscription.reportTruncated();
      };
      const passGap = (): void => {
        subscription.take({ event: "parkd:gap" });
        if (start) subscription.advance(start);
      };
      return hasGap ? [open, passGap] : [open];
    });

    const byName = new Map(this.subscriptions.map((subscription) => [subscription.name, subscription]));
    const events = page.events.map((event) => (): void => {
      const subscription = byName.get(event.channel ?? "");
      subscription?.take(event);
      if (event.channel_cursor) subscription?.advance(positionOf(event.channel_cursor, [subscription]));
    });
    return [...openings, ...events, reachEnd];
  }

  private finish({ closed }: Page): void {
    const { authorization } = this.cx;
    if (this.subscriptions.some(({ needsToken }) => needsToken)) authorization.noteAccepted();
    if (closed) authorization.discard(this.token);
    if (this.isClosed) return;
    if (closed) this.listener.onFailed(new Refusal(401, closed.reason ?? "closed"));
    else this.listener.onPage();
  }

  private fail(error: unknown): void {
    if (!(error instanceof Refusal)) return this.listener.onFailed(error);
    const culprit = this.subscriptions.find(({ name }) => name === error.channel);
    if (culprit) refuse(this.cx, culprit, this.token, error);
    else if (error.status === 401 && this.token) this.cx.authorization.reject(this.token, error);
    else return this.listener.onFailed(error);
    this.listener.onRefused(error);
  }
}
