// Does what a core asks for, and tells it what came of that.

import type { Output, Result, Work } from "../core/agenda";
import type { BrokerRecord } from "../core/protocol";

export interface Machine<Notice> {
  receive(id: number, result: Result): void;
  next(now: number): Output<Notice> | undefined;
}

/** What a task may use while it runs. */
export interface Job {
  signal: AbortSignal;
  onRecord(record: BrokerRecord): void;
  /** A socket sets this, to be written to. */
  send?: (text: string) => void;
}

export type NetworkWork = Exclude<Work, { kind: "timer" | "pause" | "load" }>;

export interface Host<Notice> {
  notify(notice: Notice): void;
  request?(work: NetworkWork, job: Job): Promise<unknown>;
}

/** A listener's exception is reported as uncaught, and keeps nobody else from the event. */
export function isolate(call: () => void): void {
  try {
    call();
  } catch (error) {
    setTimeout(() => {
      throw error;
    });
  }
}

export class Driver<Notice> {
  private readonly running = new Map<number, { abort(): void; job?: Job }>();
  private isRunning = false;
  private isDue = false;

  constructor(
    private readonly machine: Machine<Notice>,
    private readonly host: Host<Notice>,
  ) {}

  /** Does all that the core has to give. Inside a listener it does nothing, as that is under way. */
  run(): void {
    if (this.isRunning) return;
    this.isRunning = true;
    try {
      for (let output; (output = this.machine.next(Date.now())); ) this.perform(output);
    } finally {
      this.isRunning = false;
    }
  }

  /** The app can first add its listeners, and channels that it adds together share a request. */
  runSoon(): void {
    if (this.isDue) return;
    this.isDue = true;
    void Promise.resolve().then(() => {
      this.isDue = false;
      this.run();
    });
  }

  private perform(output: Output<Notice>): void {
    switch (output.kind) {
      case "start":
        return this.start(output.id, output.work);
      case "send":
        return this.running.get(output.id)?.job?.send?.(output.text);
      case "abort":
        this.running.get(output.id)?.abort();
        return void this.running.delete(output.id);
      case "notify":
        return this.host.notify(output.notice);
    }
  }

  private start(id: number, work: Work): void {
    const report = (result: Result): void => {
      if (result.kind !== "record") this.running.delete(id);
      this.machine.receive(id, result);
      this.run();
    };
    if (work.kind === "timer" || work.kind === "pause") {
      const share = work.kind === "pause" ? 0.5 + Math.random() / 2 : 1;
      const timer = setTimeout(() => report({ kind: "done", value: undefined }), share * work.millis);
      this.running.set(id, { abort: () => clearTimeout(timer) });
      return;
    }
    const controller = new AbortController();
    const { signal } = controller;
    const job: Job = { signal, onRecord: (record) => report({ kind: "record", record }) };
    this.running.set(id, { abort: () => controller.abort(), job });
    // The app's own functions are called here, and may throw before they return a promise.
    const outcome = new Promise((resolve) => {
      resolve(work.kind === "load" ? work.load({ signal }) : this.host.request?.(work, job));
    });
    outcome.then(
      (value) => report({ kind: "done", value }),
      (error) => report({ kind: "failed", error }),
    );
  }
}
