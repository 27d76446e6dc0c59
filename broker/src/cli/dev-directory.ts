import { createHash, createHmac, randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdir, readFile, realpath, rename, rm, writeFile } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { messageOf } from "../errors.ts";
import { createCluster, launchPostgres, type PostgresProcess, runAsSuperuser } from "./embedded-postgres.ts";
import type { PostgresBinaries } from "./postgres-binaries.ts";

/** The name of both the database and the login that owns it. */
export const DEV_DATABASE = "app";
/** Owns nothing, so row security applies to it. */
export const RESTRICTED_ROLE = "app_restricted";
/** Reads the change stream for the query cache. */
export const CACHE_ROLE = "broker_cache";

/** Inside the data directory, so that it goes when the data does. */
const SCHEMA_RECORD = "broker-schema";
const PREVIOUS_SERVER_WAIT_MS = 10_000;

const SECRETS = z.object({ secret: z.string(), adminToken: z.string(), password: z.string() });
export type DevSecrets = z.infer<typeof SECRETS>;

/**
 * Claims the directory until the returned function is called. The lock is a listening socket, because
 * only a live owner can answer on one, while a pid in a file may have passed to another process.
 */
export async function claimDirectory(directory: string): Promise<() => void> {
  await mkdir(directory, { recursive: true, mode: 0o700 });
  const hash = createHash("sha256").update(await realpath(directory));
  const name = `broker-dev-${hash.digest("hex").slice(0, 16)}`;
  const path = process.platform === "win32" ? `\\\\.\\pipe\\${name}` : join(tmpdir(), `${name}.sock`);

  const probe = connect(path);
  const answered = await once(probe, "connect").then(
    () => true,
    () => false,
  );
  probe.destroy();
  if (answered) {
    throw new Error(
      `Another \`broker dev\` is already running in ${directory}. Stop it, or choose another --dir.`,
    );
  }
  if (process.platform !== "win32") await rm(path, { force: true });
  const lock = createServer((socket) => socket.destroy());
  await once(lock.listen(path), "listening");
  return () => void lock.close();
}

export async function loadSecrets(directory: string): Promise<DevSecrets> {
  const file = join(directory, "secrets.json");
  if (!existsSync(file) && !existsSync(join(directory, "postgres"))) {
    const random = (bytes: number): string => randomBytes(bytes).toString("hex");
    const secrets: DevSecrets = { secret: random(32), adminToken: random(16), password: random(16) };
    await writeFile(file, JSON.stringify(secrets), { mode: 0o600 });
    if (!existsSync(join(directory, ".gitignore"))) await writeFile(join(directory, ".gitignore"), "*\n");
  }
  try {
    return SECRETS.parse(JSON.parse(await readFile(file, "utf8")));
  } catch {
    throw new Error(`${file} is missing or unreadable. Restore it, or remove ${directory} to start afresh.`);
  }
}

/** Derived, so that the secrets of any existing directory have one. It does not reveal the owner's. */
export function passwordOf(role: string, ownerPassword: string): string {
  return createHmac("sha256", ownerPassword).update(role).digest("hex").slice(0, 32);
}

export function schemaRecord(directory: string): string {
  return join(directory, "postgres", SCHEMA_RECORD);
}

/** Deletes the data directory and nothing beside it, since --dir may name a directory with other files. */
export async function deleteDatabase(directory: string): Promise<void> {
  const dataDir = join(directory, "postgres");
  if (!existsSync(dataDir)) return;
  if (!existsSync(join(dataDir, "PG_VERSION"))) {
    throw new Error(`${dataDir} is not a database, so --reset leaves it alone. Choose another --dir.`);
  }
  // Moved first, so that an interruption leaves no half of a database.
  await rename(dataDir, await clearStaging(dataDir));
  await clearStaging(dataDir);
}

async function clearStaging(dataDir: string): Promise<string> {
  const staging = `${dataDir}.new`;
  await rm(staging, { recursive: true, force: true, maxRetries: 5 });
  return staging;
}

export async function startDatabase(
  directory: string,
  binaries: PostgresBinaries,
  password: string,
  port: number,
): Promise<PostgresProcess> {
  const dataDir = join(directory, "postgres");
  if (!existsSync(dataDir)) {
    // Built aside, so that an interrupted first run leaves nothing that looks like a database.
    const staging = await clearStaging(dataDir);
    await createCluster({ binaries, dataDir: staging }, [
      `create role ${DEV_DATABASE} login password '${password}'`,
      `create database ${DEV_DATABASE} owner ${DEV_DATABASE}`,
    ]);
    await writeFile(join(staging, SCHEMA_RECORD), "");
    await rename(staging, dataDir);
  }

  // The server of a run that was killed a moment ago may still be shutting down.
  const deadline = performance.now() + PREVIOUS_SERVER_WAIT_MS;
  for (;;) {
    try {
      await setUpServer(binaries, dataDir, password);
      return await launchPostgres({ binaries, dataDir }, port);
    } catch (error) {
      const held = /lock file .* already exists|is still in use/.test(messageOf(error));
      if (!held || performance.now() > deadline) throw error;
      await sleep(200);
    }
  }
}

/** The superuser has no password, so this is done while the server is down. A file records it, to be done once. */
async function setUpServer(binaries: PostgresBinaries, dataDir: string, password: string): Promise<void> {
  const record = join(dataDir, "broker-set-up");
  if (existsSync(record)) return;
  await runAsSuperuser({ binaries, dataDir }, [
    `alter role ${DEV_DATABASE} createdb`,
    `do $$ begin if to_regrole('${RESTRICTED_ROLE}') is null then create role ${RESTRICTED_ROLE}; end if; end $$`,
    `alter role ${RESTRICTED_ROLE} login password '${passwordOf(RESTRICTED_ROLE, password)}'`,
    // Unlike grants, these cover every present and future table, and leave no trace in a dump.
    `grant pg_read_all_data, pg_write_all_data to ${RESTRICTED_ROLE}`,
    `do $$ begin if to_regrole('${CACHE_ROLE}') is null then create role ${CACHE_ROLE}; end if; end $$`,
    `alter role ${CACHE_ROLE} login replication password '${passwordOf(CACHE_ROLE, password)}'`,
    "alter system set wal_level = logical",
  ]);
  await writeFile(record, "");
}
