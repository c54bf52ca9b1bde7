import { REQUEST_MILLIS } from "./agenda";
import type { Connection } from "./connection";
import type { Hold } from "./hold";
import type { LinkContext } from "./link";
import { Refusal } from "./protocol";

const MAX_UNANSWERED = 10_000;

export interface Outcome {
  resolve(): void;
  reject(error: unknown): void;
}

/** Sends events to a channel's other subscribers: on the WebSocket, or else one request at a time. */
export class ClientEvents {
  /** Requests that overlap could overtake each other, so only the first of these is under way. */
  private readonly requests: { fields: string; outcome: Outcome }[] = [];
  private onSocket = 0;

  constructor(
    private readonly cx: LinkContext,
    private readonly connection: Connection,
  ) {}

  /** Throws if the event cannot even be sent. */
  send({ subscription, isReleased }: Hold, event: string, data: unknown, outcome: Outcome): void {
    if (isReleased || subscription.state !== "subscribed") throw new Error(`not subscribed to ${subscription.name}`);
    if (this.requests.length + this.onSocket >= MAX_UNANSWERED) {
      throw new RangeError(`${MAX_UNANSWERED} client events are already waiting for the broker`);
    }
    const fields = JSON.stringify({ channel: subscription.name, event, data });
    const { socket } = this.connection;
    if (!socket?.has(subscription) || this.requests.length > 0) {
      this.requests.push({ fields, outcome });
      if (this.requests.length === 1) this.postFirst();
      return;
    }
    this.onSocket++;
    socket.call("publish", fields, {
      onReply: ({ ok, code = 0, error = "" }) => {
        this.onSocket--;
        if (ok) outcome.resolve();
        else outcome.reject(new Refusal(code, error));
      },
      onClose: () => {
        this.onSocket--;
        outcome.reject(new Error("the connection ended before the broker's reply"));
      },
    });
  }

  private postFirst(): void {
    const [request] = this.requests;
    if (!request) return;
    const credentials = { auth_token: this.cx.authorization.token?.text ?? "", client_id: this.cx.clientId() };
    const body = `${JSON.stringify(credentials).slice(0, -1)},${request.fields.slice(1)}`;
    const goOn = (): void => {
      this.requests.shift();
      this.postFirst();
    };
    this.cx.agenda.start({ kind: "publish", body }, {
      onDone: () => {
        request.outcome.resolve();
        goOn();
      },
      onFailed: (error) => {
        request.outcome.reject(error);
        goOn();
      },
    }, REQUEST_MILLIS);
  }
}
