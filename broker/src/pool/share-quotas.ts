import type { OpenQuota, Quota } from "./quota.ts";
import type { Share, Shares } from "./shares.ts";
import type { WaitQueue } from "./wait-queue.ts";

const SHARES = ["long", "low"] as const;

interface Setup<R> {
  readonly open: OpenQuota;
  readonly shares: Shares;
  readonly queue: WaitQueue<R>;
  /** How many of the pool's leases are stuck. */
  stuck(now: number): number;
  onAllowed(): void;
}

/** Holds the shares of long and low-priority borrowers for a pool that has a part in each of several processes. */
export class ShareQuotas<R> {
  readonly #shares: Shares;
  readonly #queue: WaitQueue<R>;
  readonly #quotas: Record<Share, Quota>;
  readonly #lastNeed = { long: 0, low: 0 };

  constructor({ open, shares, queue, stuck, onAllowed }: Setup<R>) {
    const quotaFor = (share: Share): Quota => {
      return open(share, {
        demand(now) {
          const used = shares.held[share];
          const { size, since } = queue.waitingFor(share);
          return { used, stuck: Math.min(used, stuck(now)), need: used + size, keep: 0, waitingSince: since };
        },
        allow(allowance) {
          shares.allowed[share] = allowance;
          onAllowed();
        },
      });
    };
    this.#shares = shares;
    this.#queue = queue;
    this.#quotas = { long: quotaFor("long"), low: quotaFor("low") };
    this.configure();
  }

  configure(): void {
    for (const share of SHARES) this.#quotas[share].setLimit(this.#shares.limits[share]);
  }

  touch(): void {
    const { held, allowed } = this.#shares;
    for (const share of SHARES) {
      const need = held[share] + this.#queue.waitingFor(share).size;
      // The end of the last lease is news too, since one that is stuck is no longer being sampled.
      if (need > 0 || this.#lastNeed[share] > 0) this.#quotas[share].touch(need > allowed[share]);
      this.#lastNeed[share] = need;
    }
  }

  close(): void {
    for (const share of SHARES) this.#quotas[share].close();
  }
}
