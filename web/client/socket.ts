import { type BrokerRecord, Refusal, parseRecord } from "./transports";

export interface Reply extends BrokerRecord {
  to: number;
  ok: boolean;
  error?: string;
  refused?: { channel: string; code: number; error: string }[];
  truncated?: string[];
  expires_in?: number;
}

interface Pending {
  onReply: (reply: Reply) => void;
  onClose?: () => void;
}

/** A WebSocket that takes commands. Replies are handed over in their place among the records. */
export class CommandSocket {
  /** Settles when the connection has ended. */
  readonly ended: Promise<void>;
  private readonly socket: WebSocket;
  private readonly pending = new Map<number, Pending>();
  private lastId = 0;

  constructor(Socket: typeof WebSocket, url: string, signal: AbortSignal, take: (record: BrokerRecord) => void) {
    const socket = new Socket(url.replace(/^http/, "ws"));
    this.socket = socket;
    socket.onmessage = ({ data }) => {
      const record = parseRecord(data) as Reply;
      if (record.event === "parkd:reply") {
        this.pending.get(record.to)?.onReply(record);
        this.pending.delete(record.to);
      }
      if (!signal.aborted) take(record);
    };
    const ended = new Promise<void>((resolve) => {
      socket.onclose = socket.onerror = () => resolve();
      signal.addEventListener("abort", () => {
        socket.onmessage = null;
        socket.close();
        resolve();
      });
    });
    this.ended = ended.then(() => this.pending.forEach(({ onClose }) => onClose?.()));
  }

  send(command: string, fields: object, onReply: Pending["onReply"], onClose?: () => void): void {
    const id = ++this.lastId;
    this.socket.send(JSON.stringify({ command, id, ...fields }));
    this.pending.set(id, { onReply, onClose });
  }

  /** Resolves when the broker has accepted the command. */
  call(command: string, fields: object): Promise<void> {
    return new Promise((resolve, reject) => {
      const onReply = ({ ok, code = 0, error = "" }: Reply): void => (ok ? resolve() : reject(new Refusal(code, error)));
      this.send(command, fields, onReply, () => reject(new Error("the connection ended before the broker's reply")));
    });
  }
}
