import type { PoolContext } from "./context.ts";
import type { OpenFailureKind } from "./types.ts";

const BACKOFF = {
  transient: { firstMs: 25, withWaitersMs: 200, longestMs: 3000 },
  backpressure: { firstMs: 500, withWaitersMs: 1000, longestMs: 5000 },
} as const;
const PROBE_INTERVAL_MS = 1000;
const PERMANENT_RETRY_MS = 1000;
/** A failure this old says nothing about the server now. Longer than any backoff. */
const STALE_AFTER_MS = 10_000;
/** A pool with `min = 0` stops probing when nobody has asked for this long. */
const ABANDONED_AFTER_MS = 60_000;

/** Decides when a pool may try to open again after failures, and holds its circuit breaker. */
export class OpenPolicy<R> {
  readonly #context: PoolContext<R>;
  /** The kind of the latest failure, unless an open has succeeded since. */
  failure: OpenFailureKind | undefined;
  lastError: unknown;
  breakerOpen = false;
  #failedAt = -Infinity;
  #askedAt = -Infinity;
  #retries = 0;
  #jitter = 1;
  /** When the current run of transient failures without a live resource began. */
  #outageSince: number | undefined;

  constructor(context: PoolContext<R>) {
    this.#context = context;
  }

  /** After a permanent failure, only a later request earns another attempt. */
  get givenUp(): boolean {
    return this.failure === "permanent" && this.#askedAt < this.#failedAt + PERMANENT_RETRY_MS;
  }

  get askedSinceFailure(): boolean {
    return this.#askedAt >= this.#failedAt;
  }

  /** When an open breaker is no longer backed by probes, so that the next request deserves a real attempt. */
  get breakerLapsesAt(): number {
    const abandonedAt = this.#context.options.min === 0 ? this.#askedAt + ABANDONED_AFTER_MS : Infinity;
    return Math.min(abandonedAt, this.#failedAt + STALE_AFTER_MS);
  }

  /** How many opens may be under way together. */
  concurrency(now: number, hasWaiters: boolean): number {
    if (this.failure === undefined) return this.#context.options.maxOpening;
    return now >= this.nextAttemptAt(hasWaiters) ? 1 : 0;
  }

  nextAttemptAt(hasWaiters: boolean): number {
    if (this.failure === undefined) return -Infinity;
    if (this.failure === "permanent") return this.givenUp ? Infinity : -Infinity;
    if (this.breakerOpen) return this.#failedAt + PROBE_INTERVAL_MS * this.#jitter;
    const { firstMs, withWaitersMs, longestMs } = BACKOFF[this.failure];
    const delayMs = Math.min(firstMs * 2 ** this.#retries, hasWaiters ? withWaitersMs : longestMs);
    return this.#failedAt + delayMs * this.#jitter;
  }

  noteRequest(now: number): void {
    this.#askedAt = now;
  }

  noteAttempt(now: number): void {
    if (this.failure === undefined) return;
    if (now - this.#failedAt < STALE_AFTER_MS) this.#retries++;
    else this.#endStreak();
  }

  noteSuccess(): void {
    this.failure = undefined;
    this.lastError = undefined;
    this.startOver();
  }

  noteFailure(error: unknown, kind: OpenFailureKind, now: number, hasLive: boolean): void {
    if (kind !== this.failure) this.#endStreak();
    this.failure = kind;
    this.lastError = error;
    this.#failedAt = now;
    this.#jitter = 1 - 0.25 * this.#context.clock.random();
    this.#outageSince = kind === "transient" && !hasLive ? (this.#outageSince ?? now) : undefined;
    const { breakerAfterMs } = this.#context.options;
    this.#setBreaker(this.#outageSince !== undefined && now - this.#outageSince >= breakerAfterMs);
  }

  /** Allows an attempt at once. They stay one at a time until one succeeds. */
  startOver(): void {
    this.#failedAt = -Infinity;
    this.#endStreak();
    this.#setBreaker(false);
  }

  #endStreak(): void {
    this.#retries = 0;
    this.#outageSince = undefined;
  }

  #setBreaker(open: boolean): void {
    if (this.breakerOpen === open) return;
    this.breakerOpen = open;
    this.#context.events.breakerChanged(open);
  }
}
