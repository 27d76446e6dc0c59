import type { Demand } from "../pool/quota.ts";
import { type CapMember, SharedCap } from "../pool/shared-cap.ts";
import type { Quotas, WorkerQuota } from "./quotas.ts";

/** A cap on the backends of all workers. It shares this worker's allowance among this worker's pools. */
export class WorkerCap extends SharedCap {
  override undecided = true;
  readonly #quota: WorkerQuota;
  readonly #members = new Set<CapMember>();

  constructor(quotas: Quotas, key: string, tenant: string | undefined) {
    super(0);
    this.#quota = quotas.open(
      { key, backendsOf: { tenant } },
      {
        demand: (now) => this.#demand(now),
        allow: (allowance) => {
          this.undecided = false;
          if (allowance !== this.max) super.resize(allowance);
        },
      },
    );
  }

  override resize(max: number): void {
    this.#quota.setLimit(max);
  }

  override report(member: CapMember, now: number): boolean {
    const before = this.size;
    const short = super.report(member, now);
    this.#members.add(member);
    this.#quota.touch(short);
    // Another worker is probably waiting for the backend that has closed.
    if (before > this.max && this.size < before) this.#quota.hurry();
    return short;
  }

  override leave(member: CapMember, now: number): void {
    super.leave(member, now);
    this.#members.delete(member);
    this.#quota.touch(false);
  }

  #demand(now: number): Demand {
    const total = { used: 0, stuck: 0, need: 0, keep: 0, waitingSince: Infinity, open: 0, shutOut: false };
    for (const member of this.#members) {
      const { used, stuck, need, keep, waitingSince, open = 0, shutOut = false } = member.demand(now);
      if (used + need + keep === 0 && waitingSince === Infinity) this.#members.delete(member);
      total.used += used;
      total.stuck += stuck;
      total.need += need;
      total.keep += keep;
      total.open += open;
      total.shutOut ||= shutOut;
      total.waitingSince = Math.min(total.waitingSince, waitingSince);
    }
    return total;
  }
}
