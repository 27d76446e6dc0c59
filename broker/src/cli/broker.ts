import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Admin } from "../admin/admin.ts";
import { requireSameShards } from "../config/shards.ts";
import type { Config, ServerConfig } from "../config/types.ts";
import { Engine, SHUTTING_DOWN } from "../engine/engine.ts";
import type { Logger } from "../log.ts";
import { startTracing } from "../tracing/start.ts";
import { HttpServer } from "../transports/http/server.ts";
import { Strangers } from "../transports/strangers.ts";
import { CancelKeys } from "../transports/wire/cancel-keys.ts";
import { WireServer } from "../transports/wire/server.ts";
import { listenInDirectory } from "../transports/wire/unix-socket.ts";

/** Bursts of new connections are the normal load here. The kernel may cap this. */
const BACKLOG = 8192;
/** A silent database must not keep the other tenants waiting for readiness. */
const MAX_WARM_UP_MS = 3000;
/** For cancels, rollbacks and last messages, after the grace period. */
const LAST_WORDS_MS = 3000;
const POLL_MS = 10;

export interface RunningBroker {
  readonly url: string;
  readonly wirePort: number | undefined;
  readonly adminUrl: string | undefined;
  /** Throws, keeping the old configuration, when the new one needs a restart. */
  apply(config: Config): Promise<void>;
  stop(): Promise<void>;
}

/** Puts the engine, the transports and the admin port together, and resolves when they are ready. */
export async function startBroker(
  config: Config,
  log: Logger,
  options: { reload: () => Promise<void> },
): Promise<RunningBroker> {
  const { host, port, wirePort, adminHost, adminPort, tls, failFast } = config.server;
  const tracing = await startTracing(log);
  const admin = new Admin(config);
  const engine = new Engine(config, log, admin.observer);
  engine.tracer = tracing?.tracer;
  const cancelKeys = new CancelKeys();
  const strangers = new Strangers(log);
  const http = new HttpServer(engine, cancelKeys, strangers);
  const wire = new WireServer(engine, cancelKeys, strangers);
  const adminServer = admin.createServer(engine, options.reload);
  strangers.watchAdmin(adminServer, tls !== undefined);
  const closeAll = async (): Promise<void> => {
    await Promise.race([engine.close(), sleep(LAST_WORDS_MS, undefined, { ref: false })]);
    http.close();
    wire.close();
    admin.close();
    strangers.close();
    if (tracing) await Promise.race([tracing.close(), sleep(LAST_WORDS_MS, undefined, { ref: false })]);
  };

  const scheme = tls ? "https" : "http";
  let addresses: Pick<RunningBroker, "url" | "wirePort" | "adminUrl">;
  try {
    addresses = {
      url: `${scheme}://${inUrl(host)}:${await listen(http.server, host, port, "port")}`,
      wirePort: wirePort === undefined ? undefined : await listen(wire.server, host, wirePort, "wire_port"),
      adminUrl:
        adminPort === undefined
          ? undefined
          : `${scheme}://${inUrl(adminHost)}:${await listen(adminServer, adminHost, adminPort, "admin_port")}`,
    };
    const { wireSocketDir } = config.server;
    if (wireSocketDir)
      await listenInDirectory(wire.localServer, wireSocketDir, addresses.wirePort as number, BACKLOG);
    const warming = engine.start();
    await (failFast ? warming : Promise.race([warming, sleep(MAX_WARM_UP_MS, undefined, { ref: false })]));
  } catch (error) {
    await closeAll();
    throw error;
  }
  engine.phase = "serving";
  log.info({ ...addresses, tenants: config.tenants.size }, "ready");

  let stopping: Promise<void> | undefined;
  return {
    ...addresses,
    async apply(next) {
      requireSameListeners(config.server, next.server);
      requireSameShards(engine.config, next);
      log.level = next.log.level;
      const applied = engine.apply(next);
      http.configure();
      wire.configure();
      admin.configure(next);
      await applied;
    },
    stop() {
      stopping ??= drain(engine, http, log).then(closeAll);
      return stopping;
    },
  };
}

/** The ports stay open throughout, because other brokers still forward steps of the open transactions. */
async function drain(engine: Engine, http: HttpServer, log: Logger): Promise<void> {
  const { shutdownDelayMs, shutdownGraceMs } = engine.config.server;
  const quiet = (): boolean => engine.quiet && http.quiet;
  log.info("stopping");
  engine.phase = "leaving";
  await sleep(shutdownDelayMs);

  engine.phase = "draining";
  http.sendClientsAway();
  for (const client of engine.clients) client.handler.moveOn();
  if (!(await waitUntil(quiet, shutdownGraceMs))) {
    log.warn("the grace period is over; stopping the work that is left");
    engine.stopWork();
  }
  for (const client of engine.clients) client.handler.evict(SHUTTING_DOWN);
  await waitUntil(() => quiet() && engine.clients.length === 0, LAST_WORDS_MS);
}

async function waitUntil(condition: () => boolean, timeoutMs: number): Promise<boolean> {
  const dueMs = performance.now() + timeoutMs;
  do await sleep(POLL_MS);
  while (!condition() && performance.now() < dueMs);
  return condition();
}

async function listen(server: Server, host: string, port: number, key: string): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), "listening");
    return (server.address() as AddressInfo).port;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const why = code === "EADDRINUSE" ? "the port is already in use" : message;
    throw new Error(`cannot listen on ${inUrl(host)}:${port}: ${why}; choose another server.${key}`);
  }
}

function inUrl(host: string): string {
  return host.includes(":") ? `[${host}]` : host;
}

function requireSameListeners(running: ServerConfig, next: ServerConfig): void {
  const listeners = ({
    host,
    port,
    wirePort,
    wireSocketDir,
    adminHost,
    adminPort,
    tls,
  }: ServerConfig): Record<string, unknown> => ({
    host,
    port,
    wire_port: wirePort,
    wire_socket_dir: wireSocketDir,
    admin_host: adminHost,
    admin_port: adminPort,
    tls: tls !== undefined,
  });
  const [before, after] = [listeners(running), listeners(next)];
  const changed = Object.keys(before).find((key) => before[key] !== after[key]);
  if (changed) throw new Error(`server.${changed} cannot change without a restart`);
}
