import type { Observer, PoolName } from "../engine/observer.ts";
import type { TenantStatus } from "../engine/status.ts";
import type { PoolRecord } from "./pool-record.ts";
import type { Report } from "./report.ts";
import { Tally } from "./tally.ts";
import { TenantRecord } from "./tenant-record.ts";

/** SQL can raise any code of this form. Every other code is one of the broker's own. */
const SQLSTATE_LENGTH = 5;

/** Keeps what the engine reports. A tenant gets a record only once it has a pool or an error. */
export class Recorder implements Observer {
  /** Of callers whose tenant is not known. */
  readonly strayErrors = new Tally();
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
    const removed = new Set(this.#tenants.keys());
    for (const status of statuses) {
      removed.delete(status.name);
      this.#tenants.get(status.name)?.sample(status, atMs, lengthMs);
    }
    for (const name of removed) this.#tenants.delete(name);
  }

  report(statuses: readonly TenantStatus[], nowMs = now()): Report {
    const unused = new TenantRecord();
    return {
      nowMs,
      uptimeMs: Math.round(performance.now()),
      tenants: statuses.map((status) => (this.#tenants.get(status.name) ?? unused).report(status, nowMs)),
    };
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
