import type { BorrowerKind, PoolOptions } from "./types.ts";

/** The part of a limit that one kind of borrower gets. Rounding never shuts that kind out. */
export function shareOf(limit: number, share: number): number {
  if (limit === 0 || limit === Infinity) return limit;
  // The epsilon keeps 100 * 0.29 from rounding down to 28.
  return Math.max(1, Math.floor(limit * share + 1e-9));
}

/** Counts the leases of long and low-priority borrowers against their shares of the pool. */
export class Shares {
  #longLimit = 0;
  #lowLimit = 0;
  #longHeld = 0;
  #lowHeld = 0;

  constructor(options: PoolOptions) {
    this.configure(options);
  }

  configure(options: PoolOptions): void {
    this.#longLimit = shareOf(options.max, options.transactionShare);
    this.#lowLimit = shareOf(options.max, options.lowPriorityShare);
  }

  get longRoom(): number {
    return Math.max(0, this.#longLimit - this.#longHeld);
  }

  get lowRoom(): number {
    return Math.max(0, this.#lowLimit - this.#lowHeld);
  }

  add(kind: BorrowerKind): void {
    if (kind.long) this.#longHeld++;
    if (kind.lowPriority) this.#lowHeld++;
  }

  remove(kind: BorrowerKind): void {
    if (kind.long) this.#longHeld--;
    if (kind.lowPriority) this.#lowHeld--;
  }
}
