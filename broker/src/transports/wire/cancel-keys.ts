import { randomBytes } from "node:crypto";
import type { Session } from "../../engine/sessions/session.ts";
import { workerOf } from "../../engine/sessions/signals.ts";
import type { Siblings } from "../../engine/siblings.ts";

const KEY_BYTES = 8;

/** The broker's own cancel keys. A client never learns the key of a backend, which others will use too. */
export class CancelKeys {
  readonly #sessions = new Map<string, Session>();
  readonly #siblings: Siblings | undefined;

  constructor(siblings?: Siblings) {
    this.#siblings = siblings;
  }

  /** Returns the body of a BackendKeyData message. */
  issue(session: Session): Buffer {
    const key = randomBytes(KEY_BYTES);
    key.writeInt32BE(session.signals.processId);
    this.#sessions.set(key.toString("hex"), session);
    return key;
  }

  withdraw(key: Buffer): void {
    this.#sessions.delete(key.toString("hex"));
  }

  /** An unknown key does nothing, and says nothing, as in Postgres. */
  async cancel(key: Buffer): Promise<void> {
    const worker = key.length === KEY_BYTES ? workerOf(key.readInt32BE(), this.#siblings) : undefined;
    if (worker === undefined) await this.#sessions.get(key.toString("hex"))?.cancel();
    else await this.#siblings?.cancel(worker, key);
  }
}
