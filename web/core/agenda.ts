// The border between a core and the world. A core starts tasks and is told what came of them. It
// never touches the network, a timer or a clock, and never calls the app.

import type { BrokerRecord, SubscribeParams } from "./protocol";

/** Reads the app's own state. The signal says that the result is no longer wanted. */
export type Load<State = unknown> = (context: { signal: AbortSignal }) => State | PromiseLike<State>;

export type Work =
  | { kind: "timer"; millis: number }
  /** A timer that the driver shortens at random, so that clients do not return together. */
  | { kind: "pause"; millis: number }
  | { kind: "load"; load: Load }
  | { kind: "token"; channels: string[] }
  | { kind: "poll"; params: SubscribeParams; wait: number }
  | { kind: "sse"; params: SubscribeParams }
  | { kind: "socket" }
  | { kind: "publish"; body: string };

/** A stream has any number of records. Then each task is done, or has failed. */
export type Result =
  | { kind: "record"; record: BrokerRecord }
  | { kind: "done"; value: unknown }
  | { kind: "failed"; error: unknown };

export type Output<Notice> =
  | { kind: "start"; id: number; work: Work }
  | { kind: "send"; id: number; text: string }
  | { kind: "abort"; id: number }
  | { kind: "notify"; notice: Notice };

export interface Handlers<Value> {
  onRecord?(record: BrokerRecord): void;
  onDone(value: Value): void;
  onFailed?(error: unknown): void;
}

export interface Task {
  /** Writes to a socket. */
  send(text: string): void;
  /** Asks for an early end. The handlers still hear how it ends. */
  abort(): void;
  /** Ends it. The handlers hear nothing more. */
  cancel(): void;
  /** Lets it fail unless it ends, or this is called again, within that time. */
  limit(millis: number): void;
}

/** The time that an ordinary request may take. */
export const REQUEST_MILLIS = 10_000;
const FIRST_PAUSE_MILLIS = 200;
const LONGEST_PAUSE_MILLIS = 15_000;

export class Agenda<Notice = unknown> {
  /** Milliseconds, as the driver last gave them. */
  now = 0;
  private readonly outputs: Output<Notice>[] = [];
  private steps: (() => void)[] = [];
  private readonly running = new Map<number, (result: Result) => void>();
  private lastId = 0;

  start<Value>(work: Work, handlers: Handlers<Value>, limitMillis?: number): Task {
    const id = ++this.lastId;
    let deadline: Task | undefined;
    const finish = (): boolean => {
      deadline?.cancel();
      return this.running.delete(id);
    };
    const task: Task = {
      send: (text) => this.outputs.push({ kind: "send", id, text }),
      abort: () => this.outputs.push({ kind: "abort", id }),
      cancel: () => finish() && task.abort(),
      limit: (millis) => {
        deadline?.cancel();
        deadline = this.after(millis, () => {
          task.cancel();
          handlers.onFailed?.(new Error(`the ${work.kind} request took too long`));
        });
      },
    };
    this.running.set(id, (result) => {
      if (result.kind === "record") return handlers.onRecord?.(result.record);
      finish();
      if (result.kind === "done") handlers.onDone(result.value as Value);
      else handlers.onFailed?.(result.error);
    });
    if (limitMillis !== undefined) task.limit(limitMillis);
    this.outputs.push({ kind: "start", id, work });
    return task;
  }

  after(millis: number, onDone: () => void): Task {
    return this.start({ kind: "timer", millis }, { onDone });
  }

  /** The pause doubles with each earlier failure. */
  backOff(earlierFailures: number, onDone: () => void): Task {
    const millis = Math.min(FIRST_PAUSE_MILLIS * 2 ** earlierFailures, LONGEST_PAUSE_MILLIS);
    return this.start({ kind: "pause", millis }, { onDone });
  }

  notify(notice: Notice): void {
    this.outputs.push({ kind: "notify", notice });
  }

  /** Has these steps taken before any other input. Listeners are called between them. */
  continueWith(steps: (() => void)[]): void {
    this.steps = steps.concat(this.steps);
  }

  /** The result of a task that has been cancelled by its turn is dropped. */
  receive(id: number, result: Result): void {
    this.steps.push(() => this.running.get(id)?.(result));
  }

  /** Returns whether there was a step to take. */
  step(): boolean {
    const step = this.steps.shift();
    step?.();
    return step !== undefined;
  }

  takeOutput(): Output<Notice> | undefined {
    return this.outputs.shift();
  }
}
