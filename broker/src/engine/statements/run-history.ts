const QUICK_MS = 5;
const QUICK_WHEN_BUSY_MS = 50;
/** Lets one lucky run be forgotten over some thousands of later ones. */
const FASTEST_DRIFT = 1.0005;
const SMALL_RESULT_BYTES = 32 * 1024;
const RUNS_BEFORE_TRUST = 3;
const RUNS_AFTER_STALL = 1000;

/** How long the requests that a statement was part of have taken lately. */
export interface Duration {
  readonly typicalMs: number;
  /** Closest to the work itself, without the waits of a busy machine. */
  readonly fastestMs: number;
}

/** What a statement's earlier runs showed of its time, the size of its results and whether it writes. */
export class RunHistory implements Duration {
  /** Undefined until it has completed once. */
  largestResultBytes: number | undefined;
  latestResultBytes = 0;
  typicalMs = Number.POSITIVE_INFINITY;
  fastestMs = Number.POSITIVE_INFINITY;
  #runsUntilTrusted = RUNS_BEFORE_TRUST;
  #readsUntilTrusted = RUNS_BEFORE_TRUST;

  get quick(): boolean {
    return (
      this.#runsUntilTrusted <= 0 &&
      this.fastestMs < QUICK_MS &&
      this.typicalMs < QUICK_WHEN_BUSY_MS &&
      (this.largestResultBytes as number) < SMALL_RESULT_BYTES
    );
  }

  /** A busy broker only ever makes a run look slower, so the estimate falls at once and rises slowly. */
  ran(elapsedMs: number, resultBytes: number): void {
    this.typicalMs =
      elapsedMs < this.typicalMs ? elapsedMs : this.typicalMs + (elapsedMs - this.typicalMs) / 8;
    this.fastestMs = Math.min(elapsedMs, this.fastestMs * FASTEST_DRIFT);
    this.latestResultBytes = resultBytes;
    this.largestResultBytes = Math.max(this.largestResultBytes ?? 0, resultBytes);
    if (this.#runsUntilTrusted > 0) this.#runsUntilTrusted--;
  }

  failed(): void {
    this.#runsUntilTrusted = Math.max(this.#runsUntilTrusted, RUNS_BEFORE_TRUST);
  }

  stalled(): void {
    this.#runsUntilTrusted = RUNS_AFTER_STALL;
  }

  /** A SELECT can write through a function. Until it has been seen not to, it is worth asking. */
  get mayWrite(): boolean {
    return this.#readsUntilTrusted > 0;
  }

  /** A commit that waits for a disk or a standby would hold up a shared pipeline, and must not be cancelled. */
  sawWrite(wrote: boolean | undefined): void {
    if (wrote === false) this.#readsUntilTrusted = Math.max(0, this.#readsUntilTrusted - 1);
    if (!wrote) return;
    this.#readsUntilTrusted = RUNS_BEFORE_TRUST;
    this.stalled();
  }
}
