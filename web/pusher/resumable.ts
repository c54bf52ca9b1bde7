/** The parts of pusher-js 7 and 8 that this uses. */
export interface PusherClient {
  connection: {
    state: string;
    socket_id: string;
    bind(event: string, listener: (change: { current: string }) => void): unknown;
    bind_global(listener: (event: string, data: never) => void): unknown;
  };
  user?: Listened;
  channel(name: string): Listened | undefined;
  allChannels(): (Listened & { name: string; subscribed: boolean })[];
  send_event(event: string, data: object): unknown;
}

interface Listened {
  emit(event: string): unknown;
}

interface Message {
  event: string;
  channel?: string;
  data: { resumed?: boolean; gap?: boolean; now?: string; next?: string[] };
}

interface Subscription {
  /** An app that leaves a channel and takes it again gets a new object, and wants no replay. */
  target: Listened;
  cursor?: string;
  /** The cursors of the frames that are about to come, the first one last. */
  coming: string[];
  /** It was subscribed on an earlier connection, and the broker has yet to say that it resumes. */
  isInterrupted: boolean;
}

const MAX_SOCKETS = 16;
/** This keeps a message well below the smallest limit that a broker can have. */
const CURSORS_AT_ONCE = 40;
const equipped = new WeakSet<PusherClient>();

/** Makes each channel catch up after a reconnect, or emit `parkd:gap` if it cannot. */
export function resumable<Client extends PusherClient>(pusher: Client): Client {
  if (equipped.has(pusher)) return pusher;
  equipped.add(pusher);
  const subscriptions = new Map<string, Subscription>();
  let sockets: string[] = [];

  const targetOf = (name: string): Listened | undefined => (name.startsWith("#server-to-user-") ? pusher.user : pusher.channel(name));

  function forgetLeft(): void {
    for (const [name, { target }] of subscriptions) if (target !== targetOf(name)) subscriptions.delete(name);
  }

  function find(name: string): Subscription | undefined {
    const target = targetOf(name);
    if (target && subscriptions.get(name)?.target !== target) {
      forgetLeft();
      subscriptions.set(name, { target, coming: [], isInterrupted: false });
    }
    return target && subscriptions.get(name);
  }

  /** pusher-js subscribes again right after this, so the broker has the cursors in time. */
  function greet(): void {
    forgetLeft();
    const cursors = [...subscriptions].filter(([, { cursor }]) => cursor).map(([name, { cursor }]) => [name, cursor]);
    for (const subscription of subscriptions.values()) Object.assign(subscription, { coming: [], isInterrupted: true });
    const nextCursors = (): object => Object.fromEntries(cursors.splice(0, CURSORS_AT_ONCE));
    pusher.send_event("parkd:resume", { sockets, cursors: nextCursors() });
    while (cursors.length > 0) pusher.send_event("parkd:resume", { cursors: nextCursors() });
    sockets = [...sockets, pusher.connection.socket_id].slice(-MAX_SOCKETS);
  }

  function take({ event, channel, data }: Message): void {
    const subscription = channel === undefined ? undefined : find(channel);
    if (!subscription) return;
    if (event === "pusher_internal:parkd_position") {
      const hasGap = data.gap || (subscription.isInterrupted && !data.resumed);
      subscription.isInterrupted = false;
      subscription.cursor = data.now ?? subscription.cursor;
      subscription.coming = data.next?.reverse() ?? [];
      if (hasGap) subscription.target.emit("parkd:gap");
    } else if (event === "pusher_internal:subscription_succeeded" && subscription.isInterrupted) {
      // This server does not resume, and the cursor would fall behind what it delivers.
      Object.assign(subscription, { cursor: undefined, isInterrupted: false });
      subscription.target.emit("parkd:gap");
    } else {
      subscription.cursor = subscription.coming.pop() ?? subscription.cursor;
    }
  }

  // A global listener is called before the app's handlers, which may throw or disconnect.
  pusher.connection.bind_global((event, message: Message) => event === "message" && take(message));
  pusher.connection.bind("state_change", ({ current }) => current === "connected" && greet());
  if (pusher.connection.state === "connected") greet();
  for (const { name, subscribed } of pusher.allChannels()) if (subscribed) find(name);
  return pusher;
}
