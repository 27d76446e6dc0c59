import { setTimeout as sleep } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { fault } from "../errors.ts";

const PER_ADDRESS = { burst: 10, everyMs: 250 };
/** For all addresses together that have not signed in before. */
const FOR_NEWCOMERS = { burst: 100, everyMs: 50 };
const MAX_DELAY_MS = 2000;
const MAX_ADDRESSES = 2000;

const TOO_MANY = fault("RATE_LIMITED", "too many wrong passwords have been tried for this user", "not_run", {
  retryAfter: 1,
});

/**
 * Limits wrong guesses at one password. Each runs up a debt of time, which passes by itself, and attempts
 * that are refused add nothing to it. So nobody stays locked out once the guessing stops.
 */
export class GuessLimit {
  /** When each address's debt will have passed. */
  readonly #clearAtMs = new LRUCache<string, number>({ max: MAX_ADDRESSES });
  readonly #signedIn = new LRUCache<string, true>({ max: MAX_ADDRESSES });
  #newcomersClearAtMs = 0;
  readonly #workers: number;

  /** Each worker sees only its part of the guesses, and so charges that many times as much for one. */
  constructor(workers = 1) {
    this.#workers = workers;
  }

  /** A right answer is held back as long as a wrong one, or its speed would give it away. Rejects with a Fault. */
  async attempt(address: string, isRight: () => boolean): Promise<boolean> {
    const nowMs = performance.now();
    const isNewcomer = !this.#signedIn.get(address);
    const ownDebtMs = Math.max(0, (this.#clearAtMs.get(address) ?? 0) - nowMs);
    const sharedDebtMs = isNewcomer ? Math.max(0, this.#newcomersClearAtMs - nowMs) : 0;
    const delayMs = Math.max(
      ownDebtMs - PER_ADDRESS.burst * PER_ADDRESS.everyMs,
      sharedDebtMs - FOR_NEWCOMERS.burst * FOR_NEWCOMERS.everyMs,
    );
    if (delayMs > MAX_DELAY_MS) throw TOO_MANY;
    const right = isRight();
    if (right) {
      this.#signedIn.set(address, true);
    } else {
      this.#clearAtMs.set(address, nowMs + ownDebtMs + PER_ADDRESS.everyMs * this.#workers);
      if (isNewcomer) this.#newcomersClearAtMs = nowMs + sharedDebtMs + FOR_NEWCOMERS.everyMs * this.#workers;
    }
    if (delayMs > 0) await sleep(delayMs);
    return right;
  }
}
