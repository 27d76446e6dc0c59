import type { Observer, PoolName } from "../engine/observer.ts";
import type { TenantStatus } from "../engine/status.ts";
import { addCounts, type Counts, takeCounts } from "./counts.ts";
import type { PoolRecord } from "./pool-record.ts";
import type { Report } from "./report.ts";
import { Tally } from "./tally.ts";
import { type TenantActivity, TenantRecord } from "./tenant-record.ts";

/** SQL can raise any code of this form. Every other code is one of the broker's own. */
const SQLSTATE_LENGTH = 5;

/** What a worker has recorded, on its way to the main process. */
export interface Activity {
  readonly counts: Counts | undefined;
  readonly tenants: readonly (readonly [name: string, TenantActivity])[];
}

export function ownUsage(): { cpuSeconds: number; busySeconds: number } {
  const { user, system } = process.cpuUsage();
  return { cpuSeconds: (user + system) / 1e6, busySeconds: performance.eventLoopUtilization().active / 1000 };
}

/** Keeps what the engine reports. A tenant gets a record only once it has a pool or an error. */
export class Recorder implements Observer {
  /** Of callers whose tenant is not known. */
  readonly strayErrors = new Tally();
  /** Of all workers together, living and dead. */
  readonly workers = { cpuSeconds: 0, busySeconds: 0, deaths: 0 };
  #drainedUsage = { cpuSeconds: 0, busySeconds: 0 };
  readonly #tenants = new Map<string, TenantRecord>();
  #sampledAtMs = now();

  pool(name: PoolName): PoolRecord {
    return this.#recordFor(name.tenant).pool(name);
  }

  failed(tenant: string | undefined, code: string): void {
    const errors = tenant === undefined ? this.strayErrors : this.#recordFor(tenant).errors;
    errors.add(code, code.length !== SQLSTATE_LENGTH);
  }

  tenant(name: string): TenantRecord | undefined {
    return this.#tenants.get(name);
  }

  /** Adds a point to the history of each busy tenant, and forgets what is no longer among `statuses`. */
  sample(statuses: readonly TenantStatus[], atMs = now()): void {
    const lengthMs = Math.max(1, atMs - this.#sampledAtMs);
    this.#sampledAtMs = atMs;
    this.#keepOnly(statuses);
    for (const status of statuses) this.#tenants.get(status.name)?.sample(status, atMs, lengthMs);
  }

  /** In a worker, in place of `sample`: gives away what has been recorded, and forgets what is gone. */
  drain(statuses: readonly TenantStatus[]): Activity {
    const usage = ownUsage();
    this.workers.cpuSeconds = usage.cpuSeconds - this.#drainedUsage.cpuSeconds;
    this.workers.busySeconds = usage.busySeconds - this.#drainedUsage.busySeconds;
    this.#drainedUsage = usage;
    this.#keepOnly(statuses);
    const tenants = statuses.flatMap((status) => {
      const activity = this.#tenants.get(status.name)?.drain(status);
      return activity ? [[status.name, activity] as const] : [];
    });
    return { counts: takeCounts(this), tenants };
  }

  absorb({ counts, tenants }: Activity): void {
    addCounts(this, counts);
    for (const [name, activity] of tenants) this.#recordFor(name).absorb(activity);
  }

  report(statuses: readonly TenantStatus[], nowMs = now()): Report {
    const unused = new TenantRecord();
    return {
      nowMs,
      uptimeMs: Math.round(performance.now()),
      tenants: statuses.map((status) => (this.#tenants.get(status.name) ?? unused).report(status, nowMs)),
    };
  }

  #keepOnly(statuses: readonly TenantStatus[]): void {
    const living = new Set(statuses.map(({ name }) => name));
    for (const name of this.#tenants.keys()) if (!living.has(name)) this.#tenants.delete(name);
  }

  #recordFor(name: string): TenantRecord {
    let record = this.#tenants.get(name);
    if (!record) {
      record = new TenantRecord();
      this.#tenants.set(name, record);
    }
    return record;
  }
}

/** Since 1970, but monotonic: setting the system's clock must not distort a rate. */
function now(): number {
  return Math.round(performance.timeOrigin + performance.now());
}
