import type { BorrowerKind, PoolOptions } from "./types.ts";

/** The part of a limit that one kind of borrower gets. Rounding never shuts that kind out. */
export function shareOf(limit: number, share: number): number {
  if (limit === 0 || limit === Infinity) return limit;
  // The epsilon keeps 100 * 0.29 from rounding down to 28.
  return Math.max(1, Math.floor(limit * share + 1e-9));
}

export type Share = "long" | "low";

/** How many more leases each share has room for. */
export interface Room {
  readonly longRoom: number;
  readonly lowRoom: number;
}

/** Counts the leases of long and low-priority borrowers against their shares of the pool. */
export class Shares implements Room {
  readonly limits = { long: 0, low: 0 };
  readonly held = { long: 0, low: 0 };
  /** The part of each limit that this process may use. */
  readonly allowed = { long: 0, low: 0 };
  /** Something else sets `allowed`. */
  readonly #divided: boolean;

  constructor(options: PoolOptions, divided: boolean) {
    this.#divided = divided;
    this.configure(options);
  }

  configure(options: PoolOptions): void {
    this.limits.long = shareOf(options.max, options.transactionShare);
    this.limits.low = shareOf(options.max, options.lowPriorityShare);
    if (!this.#divided) Object.assign(this.allowed, this.limits);
  }

  get longRoom(): number {
    return Math.max(0, this.allowed.long - this.held.long);
  }

  get lowRoom(): number {
    return Math.max(0, this.allowed.low - this.held.low);
  }

  /** The room that there would be if other processes gave up their parts. */
  get undivided(): Room {
    const { limits, held } = this;
    return { longRoom: Math.max(0, limits.long - held.long), lowRoom: Math.max(0, limits.low - held.low) };
  }

  add(kind: BorrowerKind): void {
    if (kind.long) this.held.long++;
    if (kind.lowPriority) this.held.low++;
  }

  remove(kind: BorrowerKind): void {
    if (kind.long) this.held.long--;
    if (kind.lowPriority) this.held.low--;
  }
}
