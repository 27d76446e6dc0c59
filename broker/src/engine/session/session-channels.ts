import type { Fault } from "../../errors.ts";
import type { Notification } from "../../postgres/server-messages.ts";
import type { Login } from "../login.ts";
import { ALL } from "./session-effects.ts";

export interface ChannelListener {
  notified(notification: Notification): void;
  missed(channel: string): void;
}

/** The channels of a wire client, which live on its login's shared listener. */
export class SessionChannels {
  readonly #login: Login;
  readonly #listener: ChannelListener;
  readonly #unsubscribe = new Map<string, () => void>();
  readonly #live = new Set<string>();
  #uncommitted: (string | typeof ALL)[] = [];
  #committed: (string | typeof ALL)[] = [];
  #closed = false;

  constructor(login: Login, listener: ChannelListener) {
    this.#login = login;
    this.#listener = listener;
  }

  /** The backend that ran LISTEN covers the time until the shared listener has taken over. */
  fromOwnBackend(notification: Notification): void {
    if (!this.#live.has(notification.channel)) this.#listener.notified(notification);
  }

  /** Unlike LISTEN, an UNLISTEN leaves nothing to read back: the backend never had the channel. */
  unlistened(channel: string | typeof ALL): void {
    this.#uncommitted.push(channel);
  }

  transactionEnded(committed: boolean): void {
    if (this.#uncommitted.length === 0) return;
    if (committed) this.#committed.push(...this.#uncommitted);
    this.#uncommitted = [];
  }

  /** Between transactions, with the channels that the backend listens to. Rejects with a Fault. */
  async update(onBackend: readonly string[]): Promise<void> {
    this.transactionEnded(true);
    const dropped = this.#committed;
    this.#committed = [];
    for (const [channel, unsubscribe] of this.#unsubscribe) {
      if (onBackend.includes(channel) || !(dropped.includes(ALL) || dropped.includes(channel))) continue;
      unsubscribe();
      this.#unsubscribe.delete(channel);
      this.#live.delete(channel);
    }
    if (this.#closed) return;
    await Promise.all(
      onBackend.filter((channel) => !this.#unsubscribe.has(channel)).map((each) => this.#listen(each)),
    );
  }

  close(): void {
    this.#closed = true;
    for (const unsubscribe of this.#unsubscribe.values()) unsubscribe();
    this.#unsubscribe.clear();
  }

  #listen(channel: string): Promise<void> {
    return new Promise((resolve, reject: (reason: Fault) => void) => {
      const unsubscribe = this.#login.notifications.subscribe(channel, {
        listening: (gap) => {
          this.#live.add(channel);
          if (gap) this.#listener.missed(channel);
          resolve();
        },
        notified: (notification) => this.#listener.notified(notification),
        failed: reject,
      });
      this.#unsubscribe.set(channel, () => {
        unsubscribe();
        resolve();
      });
    });
  }
}
