import { messageOf } from "../errors.ts";
import type { Backend } from "../postgres/backend.ts";
import { queryRows } from "../postgres/pipeline.ts";
import { bookmarkOf } from "./bookmark.ts";
import { serversOf } from "./connectors.ts";
import { Sidecar } from "./sidecar.ts";
import type { ReplicaStatus } from "./status.ts";
import type { Tenant } from "./tenant.ts";

const POLL_MS = 100;
const MAX_SAMPLES = 3000;
const FLUSHED = "select pg_catalog.pg_current_wal_flush_lsn()";
const REPLAYED =
  "select case when pg_catalog.pg_is_in_recovery() then pg_catalog.pg_last_wal_replay_lsn() end";

export interface Replica {
  readonly url: string;
  readonly name: string;
  /** How far it has replayed, as a bookmark. Undefined while it is unreachable or not a standby. */
  position: string | undefined;
  lagMs: number;
}

/**
 * Watches a tenant's replicas. Lag is the age of the oldest position of the primary that a replica has
 * not reached, so it needs no agreement between clocks, and an idle primary means no lag.
 */
export class Replicas {
  /** Resolves once every server has been asked, whatever it answered. */
  readonly firstLook: Promise<unknown>;
  readonly #tenant: Tenant;
  readonly #replicas: Replica[];
  readonly #sidecars: Sidecar[] = [];
  readonly #onLost: (replica: Replica) => void;
  /** The primary's positions, rising, each with the time it was first seen. */
  #samples: { readonly position: string; readonly atMs: number }[] = [];

  constructor(tenant: Tenant, onLost: (replica: Replica) => void) {
    this.#tenant = tenant;
    this.#onLost = onLost;
    this.#replicas = tenant.config.replicas.map((url) => ({
      url,
      name: serversOf(url).join(","),
      position: undefined,
      lagMs: 0,
    }));
    this.firstLook = Promise.all([
      this.#watch(undefined, FLUSHED, (position) => position && this.#sawPrimaryAt(position)),
      ...this.#replicas.map((replica) =>
        this.#watch(replica.url, REPLAYED, (position, cause) => this.#sawReplicaAt(replica, position, cause)),
      ),
    ]);
  }

  fitFor(bookmark = ""): Replica[] {
    const { maxReplicaLagMs } = this.#tenant.config;
    return this.#replicas.filter(
      ({ position, lagMs }) => position !== undefined && position >= bookmark && lagMs <= maxReplicaLagMs,
    );
  }

  status(): ReplicaStatus[] {
    const fit = this.fitFor();
    return this.#replicas.map((replica) => ({
      target: replica.name,
      healthy: fit.includes(replica),
      lagMs: replica.position === undefined ? undefined : Math.round(replica.lagMs),
    }));
  }

  async close(): Promise<void> {
    for (const replica of this.#replicas) this.#onLost(replica);
    await Promise.all(this.#sidecars.map((sidecar) => sidecar.close()));
  }

  #watch(
    replicaUrl: string | undefined,
    sql: string,
    saw: (position: string | undefined, cause?: unknown) => void,
  ): Promise<void> {
    return new Promise((looked) => {
      const sidecar = new Sidecar(() => this.#tenant.defaultLogin.connector(replicaUrl), {
        use: async (backend: Backend) => {
          while (!backend.readOnly || backend.openedReadOnly) {
            const [[lsn]] = await queryRows(backend, this.#tenant.config.pool.validateTimeoutMs, sql);
            saw(lsn === null ? undefined : bookmarkOf(lsn), "it is not a standby");
            looked();
            await sidecar.rest(POLL_MS);
          }
        },
        down: (cause) => {
          saw(undefined, cause);
          looked();
        },
      });
      this.#sidecars.push(sidecar);
    });
  }

  #sawPrimaryAt(position: string): void {
    const latest = this.#samples.at(-1)?.position ?? "";
    if (position === latest) return;
    // A new primary can be behind the old one.
    if (position < latest) this.#samples = [];
    // Thinning keeps the oldest, which is what a replica that is far behind is measured against.
    if (this.#samples.length >= MAX_SAMPLES) this.#samples = this.#samples.filter((_, i) => i % 2 === 0);
    this.#samples.push({ position, atMs: performance.now() });
  }

  #sawReplicaAt(replica: Replica, position: string | undefined, cause: unknown): void {
    if (position === undefined && replica.position !== undefined) {
      const fields = { tenant: this.#tenant.config.name, target: replica.name, reason: messageOf(cause) };
      this.#tenant.services.log.warn(fields, "replica is out of use");
      this.#onLost(replica);
    }
    replica.position = position;
    if (position === undefined) return;
    const reached = this.#samples.findLastIndex((sample) => sample.position <= position);
    const missed = this.#samples[reached + 1];
    replica.lagMs = missed ? performance.now() - missed.atMs : 0;
  }
}
