import type { Identity } from "../../auth/authenticator.ts";
import type { Config } from "../../config/types.ts";
import { type Fault, fault, messageOf } from "../../errors.ts";
import { SharedCap } from "../../pool/shared-cap.ts";
import type { IdempotencyTable } from "../requests/idempotency-table.ts";
import { serversOf } from "../routing/connectors.ts";
import type { Services } from "../routing/router.ts";
import type { Signalled } from "../sessions/signals.ts";
import { checkTenant } from "./check.ts";
import type { Login } from "./login.ts";
import type { Shard } from "./shard.ts";
import { Tenant } from "./tenant.ts";

/** What an identity stands for on one shard. */
export interface Found {
  readonly shard: Shard;
  readonly login: Login;
  readonly idempotency: IdempotencyTable;
}

/** Keeps the tenants, and the caps that they share, as the configuration has them, and finds what an identity names. */
export class Directory {
  readonly #services: Services;
  readonly #tenants = new Map<string, Tenant>();
  /** Removed by a reload, and still finishing their work. */
  readonly #departing = new Set<Tenant>();
  readonly #caps = new Map<string, SharedCap>();

  constructor(services: Services) {
    this.#services = services;
  }

  get all(): Tenant[] {
    return [...this.#tenants.values()];
  }

  named(name: string): Tenant | undefined {
    return this.#tenants.get(name);
  }

  /** Throws a Fault when the tenant or login does not exist, as do all methods that take an identity. */
  of(identity: Identity): Tenant {
    const tenant = this.#tenants.get(identity.tenant);
    if (tenant?.config.logins.has(identity.login)) return tenant;
    throw fault("UNAUTHORIZED", "the token names a tenant or login that this broker does not have");
  }

  find(identity: Identity, index: number | undefined): Found {
    const shard = this.of(identity).shard(index);
    const { login, database } = identity;
    if (database === undefined)
      return { shard, login: shard.logins.get(login) as Login, idempotency: shard.idempotency };
    if (index === undefined) return { shard, ...shard.named.use(database, login) };
    throw fault("BAD_SHARD", `this connection is to the database "${database}", which has no shards`);
  }

  /** Clients signal each other whatever their shards, so they all meet in one place, which no reload removes. */
  peersOf(identity: Identity): Map<number, Signalled> {
    const hasShards = identity.database === undefined && this.of(identity).config.shards.length > 0;
    return this.find(identity, hasShards ? 0 : undefined).login.sessions;
  }

  capFor(url: string): SharedCap | undefined {
    if (this.#caps.size === 0) return undefined;
    return serversOf(url)
      .map((server) => this.#caps.get(server))
      .find((cap) => cap !== undefined);
  }

  /** Call `start` afterwards. */
  configure({ backendCaps, tenants }: Config): void {
    for (const server of this.#caps.keys()) if (!backendCaps.has(server)) this.#caps.delete(server);
    for (const [server, max] of backendCaps) {
      if (this.#caps.has(server)) this.#caps.get(server)?.resize(max);
      else this.#caps.set(server, this.#services.siblings?.cap(server, max) ?? new SharedCap(max));
    }
    for (const [name, tenant] of this.#tenants) {
      if (tenants.has(name)) continue;
      this.#tenants.delete(name);
      for (const client of tenant.clients.all)
        client.handler.evict(fault("UNAUTHORIZED", "the tenant has been removed"));
      this.#departing.add(tenant);
      void tenant.close().then(() => this.#departing.delete(tenant));
    }
    for (const [name, config] of tenants) {
      if (this.#tenants.has(name)) this.#tenants.get(name)?.configure(config);
      else this.#tenants.set(name, new Tenant(config, this.#services));
    }
  }

  /** Resolves when every pool is warm or has failed once. With `failFast`, a failure rejects. */
  async start(failFast: boolean): Promise<void> {
    await Promise.all(this.all.map((tenant) => startTenant(tenant, failFast)));
  }

  stopWork(reason: Fault): void {
    for (const tenant of [...this.all, ...this.#departing]) tenant.stopWork(reason);
  }

  async close(): Promise<void> {
    await Promise.all([...this.all, ...this.#departing].map((tenant) => tenant.close()));
  }
}

async function startTenant(tenant: Tenant, failFast: boolean): Promise<void> {
  try {
    await tenant.start();
    // Nothing has tried the database of a tenant that keeps no backends open.
    const unchecked = failFast && tenant.config.pool.min === 0;
    const failed = unchecked ? (await checkTenant(tenant.config)).find(({ error }) => error) : undefined;
    if (failed) throw failed.error;
  } catch (error) {
    if (failFast)
      throw new Error(`tenant ${tenant.config.name} cannot reach its database: ${messageOf(error)}`);
  }
}
