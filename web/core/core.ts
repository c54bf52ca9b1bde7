// The client as a state machine. The app's calls and the results of tasks go in, and `next` gives
// out the tasks to start and the listeners to call, one at a time. What a listener calls is then
// just more input.

import { Agenda, type Output, type Result } from "./agenda";
import { Authorization } from "./authorization";
import { ClientEvents, type Outcome } from "./client-events";
import { Connection, type ConnectionOptions } from "./connection";
import type { Hold, HoldOptions, Notice } from "./hold";
import type { TransportName } from "./protocol";
import { Subscriptions } from "./subscriptions";

export interface CoreOptions extends ConnectionOptions {
  /** A saved `client.cursor`. The channels that it names resume from there. */
  cursor?: string | null;
}

const UNSUBSCRIBED = "parkd:unsubscribed";

export class Core {
  private readonly agenda = new Agenda<Notice>();
  private readonly subscriptions: Subscriptions;
  private readonly authorization: Authorization;
  private readonly connection: Connection;
  private readonly clientEvents: ClientEvents;
  private isStopped = false;
  private isHidden = false;

  constructor(options: CoreOptions, clientId: () => string) {
    this.subscriptions = new Subscriptions(this.agenda, options.cursor ?? "");
    const retries = options.autoReconnect ?? true;
    this.authorization = new Authorization(this.agenda, this.subscriptions, retries);
    const cx = { agenda: this.agenda, authorization: this.authorization, retries, clientId };
    this.connection = new Connection(cx, options);
    this.clientEvents = new ClientEvents(cx, this.connection);
  }

  get cursor(): string {
    return this.subscriptions.cursor;
  }

  get transport(): TransportName | undefined {
    return this.connection.transport;
  }

  /** Whether a change of the network or of the tab concerns it. */
  get isInUse(): boolean {
    return !this.isStopped && this.subscriptions.all().some(({ holds }) => holds.size > 0);
  }

  hold(name: string, options: HoldOptions): Hold {
    const hold = this.subscriptions.hold(name, options);
    if (hold.subscription.state === "pending") this.wake();
    return hold;
  }

  release(hold: Hold): void {
    this.subscriptions.release(hold);
    if (this.connection.isHalted) this.wake();
  }

  /** Ends every hold on the channel. Their users did not all ask for that, so they are told. */
  unsubscribe(name: string): void {
    for (const hold of [...(this.subscriptions.find(name)?.holds ?? [])]) {
      this.release(hold);
      this.agenda.notify({ hold, name: UNSUBSCRIBED });
    }
    this.subscriptions.endIfUnheld(name);
  }

  publish(hold: Hold, event: string, data: unknown, outcome: Outcome): void {
    this.clientEvents.send(hold, event, data, outcome);
  }

  disconnect(): void {
    this.isStopped = true;
    this.suspend();
  }

  reconnect(): void {
    this.isStopped = false;
    for (const subscription of this.subscriptions.all()) subscription.retry();
    this.authorization.reset();
    this.connection.restart();
  }

  setHidden(isHidden: boolean): void {
    if (isHidden && !this.isHidden) this.suspend();
    this.isHidden = isHidden;
  }

  /** A connection from before may be dead, and would show that only by its silence. */
  noteNewNetwork(): void {
    if (this.connection.isHalted) return;
    this.authorization.stop();
    this.connection.restart();
  }

  receive(id: number, result: Result): void {
    this.agenda.receive(id, result);
  }

  /** Returns nothing when all input has been dealt with. */
  next(now: number): Output<Notice> | undefined {
    this.agenda.now = now;
    this.subscriptions.endUnheld();
    for (;;) {
      const output = this.agenda.takeOutput();
      if (output && !isForNobody(output)) return output;
      if (output || this.handOver() || this.agenda.step()) continue;
      // Requests are made last, so that they begin after all that has been received.
      this.plan();
      return this.agenda.takeOutput();
    }
  }

  private get isActive(): boolean {
    return !this.isStopped && !this.isHidden;
  }

  private handOver(): boolean {
    return this.isActive && this.subscriptions.all().some((subscription) => subscription.handOver());
  }

  private plan(): void {
    if (!this.isActive) return;
    const all = this.subscriptions.all();
    if (all.length === 0) this.suspend();
    this.authorization.plan();
    this.connection.plan(all.filter((each) => each.isWanted && this.authorization.allows(each)));
    for (const { holds } of all.filter(({ state }) => state === "subscribed")) {
      for (const { loader } of holds) loader?.startIfDue();
    }
  }

  private wake(): void {
    this.authorization.wake();
    this.connection.wake();
  }

  private suspend(): void {
    this.authorization.stop();
    this.connection.stop();
    for (const subscription of this.subscriptions.all()) {
      subscription.endPause();
      for (const { loader } of subscription.holds) loader?.suspend();
    }
  }
}

/** An earlier listener may have released the hold that this was meant for. */
function isForNobody(output: Output<Notice>): boolean {
  if (output.kind !== "notify") return false;
  return output.notice.hold?.isReleased === true && output.notice.name !== UNSUBSCRIBED;
}
