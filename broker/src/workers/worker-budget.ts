import { Budget, type Charge, type Kind } from "../budget.ts";
import type { Demand } from "../pool/quota.ts";
import type { Quotas, WorkerQuota } from "./quotas.ts";

/** Bytes are reported in these, so that ordinary queries change no report. */
const UNIT_BYTES = 64 * 1024;
/** The part of the budget that is kept spread over all workers, for small work that cannot wait for more. */
const RESERVED_SHARE = 0.25;

/** The right to overdraw, which one worker at a time has for each kind. */
interface Overdraft {
  readonly quota: WorkerQuota;
  allowed: boolean;
  /** Nothing else would bring it room. */
  candidate?: { readonly charge: Charge; readonly since: number };
}

/** This worker's part of `server.max_buffered`. `limitBytes` is what it is allowed at the moment. */
export class WorkerBudget extends Budget {
  readonly #quota: WorkerQuota;
  readonly #workers: number;
  readonly #overdrafts: { readonly [kind in Kind]?: Overdraft };
  #reservedUnits = 0;
  #ceilingBytes = 0;
  #reportedBytes = 0;

  constructor(quotas: Quotas, workers: number) {
    super(0);
    this.#workers = workers;
    this.#quota = quotas.open(
      { key: "bytes" },
      {
        demand: () => this.#demand(),
        allow: (units, ceiling) => {
          this.#ceilingBytes = ceiling * UNIT_BYTES;
          super.resize(units * UNIT_BYTES);
        },
      },
    );
    this.#overdrafts = {
      requests: this.#openOverdraft(quotas, "requests"),
      results: this.#openOverdraft(quotas, "results"),
    };
  }

  override resize(limitBytes: number): void {
    const units = Math.floor(limitBytes / UNIT_BYTES);
    this.#reservedUnits = Math.ceil((units * RESERVED_SHARE) / this.#workers);
    this.#quota.setLimit(units);
  }

  override settle(charge: Charge, bytes: number): void {
    const { kind } = charge.account;
    const wasOverdrawn = this.overdrawn[kind] === charge;
    super.settle(charge, bytes);
    this.#quota.touch(this.freeBytes < this.limitBytes / 2);
    // The others judge by what they last heard whether to take more small work.
    if (Math.abs(this.usedBytes - this.#reportedBytes) > this.#reservedUnits * UNIT_BYTES)
      this.#quota.hurry();
    if (wasOverdrawn && !this.overdrawn[kind]) this.#overdrafts[kind]?.quota.hurry();
  }

  override reserve(charge: Charge, bytes: number, granted: () => void): boolean {
    const fits = super.reserve(charge, bytes, granted);
    if (!fits) this.#quota.touch(true);
    return fits;
  }

  /** Work that waits for room can wait for the allowance to grow. Work is refused only when the whole broker is full. */
  protected override get freeAnywhereBytes(): number {
    return this.freeBytes + Math.max(0, this.#ceilingBytes - this.limitBytes);
  }

  protected override overdraw(charge: Charge): void {
    const overdraft = this.#overdrafts[charge.account.kind];
    if (!overdraft) return;
    if (overdraft.allowed) super.overdraw(charge);
    else if (!this.#isWanted(overdraft)) overdraft.candidate = { charge, since: performance.now() };
    overdraft.quota.touch(!overdraft.allowed);
  }

  /** An account may hold only as much as is still free, so the need is twice what is held and asked for. */
  #demand(): Demand {
    const held = Math.floor((this.limitBytes - this.freeBytes) / UNIT_BYTES);
    this.#reportedBytes = this.usedBytes;
    let wished = 0;
    for (const [charge, { bytes }] of this.waiting) wished += Math.ceil((bytes - charge.bytes) / UNIT_BYTES);
    const used = Math.max(this.#reservedUnits, held);
    const need = Math.max(used, 2 * (held + wished));
    return { used, stuck: used, need, keep: 0, waitingSince: Infinity };
  }

  #isWanted({ candidate }: Overdraft): boolean {
    return candidate !== undefined && this.waiting.has(candidate.charge);
  }

  #openOverdraft(quotas: Quotas, kind: Kind): Overdraft {
    const demand = (): Demand => {
      const used = this.overdrawn[kind] ? 1 : 0;
      const since = this.#isWanted(overdraft) ? overdraft.candidate?.since : undefined;
      return {
        used,
        stuck: used,
        need: since === undefined ? used : 1,
        keep: 0,
        waitingSince: since ?? Infinity,
      };
    };
    const allow = (allowance: number): void => {
      overdraft.allowed = allowance > 0;
      // Has the waiters looked at again.
      super.resize(this.limitBytes);
    };
    const overdraft: Overdraft = {
      quota: quotas.open({ key: `overdraft ${kind}` }, { demand, allow }),
      allowed: false,
    };
    overdraft.quota.setLimit(1);
    return overdraft;
  }
}
