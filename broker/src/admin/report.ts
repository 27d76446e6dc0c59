import type { TenantStatus } from "../engine/status.ts";

/** What /api/status answers. Times named `atMs` and `nowMs` are milliseconds since 1970. */
export interface Report {
  readonly nowMs: number;
  readonly uptimeMs: number;
  readonly tenants: readonly TenantReport[];
}

export interface TenantReport extends TenantStatus {
  /** Over the last ten seconds. */
  readonly traffic: Traffic;
  readonly slowest: readonly SlowStatement[];
  readonly advice: readonly Advice[];
}

/** A percentile is null when nothing ran. */
export interface Traffic {
  readonly requestsPerSecond: number;
  readonly errorsPerSecond: number;
  readonly databaseP50Ms: number | null;
  readonly databaseP99Ms: number | null;
  readonly queueP99Ms: number | null;
}

/** One second of a tenant, over all its pools. There is none for a second in which it was idle. */
export interface Sample extends Traffic {
  readonly atMs: number;
  readonly inUse: number;
  readonly waiting: number;
}

export interface SlowStatement {
  /** Without literals. */
  readonly sql: string;
  readonly databaseMs: number;
  readonly atMs: number;
}

export interface Advice {
  readonly verdict: "unavailable" | "too_small" | "held_back" | "too_large";
  readonly login: string;
  readonly target: string;
  readonly database?: string;
  readonly shard?: number;
  readonly text: string;
}
