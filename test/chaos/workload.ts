import { setTimeout as sleep } from "node:timers/promises";
import { newTransfer } from "./bank.ts";
import { carriersFor, openClients, outcomeOf } from "./carriers.ts";
import { randomFor } from "./random.ts";

const READERS = { ws: 40, http: 2 };
/** A statement that has stalled once shares no write for a while, so the readers move on to other texts. */
const READS_PER_TEXT = 500;
const PAUSE_AFTER_FAILURE_MS = 30;
/** What a correct broker may answer during these faults. A cancel is not among them. */
const EXPECTED_CODE =
  /^(?:23514|57P0[123]|08006|53300|CONNECTION_LOST|NETWORK_ERROR|DATABASE_UNAVAILABLE|ACQUIRE_TIMEOUT|TRANSACTION_EXPIRED|OWNER_UNREACHABLE|E[A-Z]+|undefined)$/;
const CANCEL_CODE = /^(?:57014|TIMEOUT|ABORTED)$/;

/** Callers that run until `stop`, and the record of what each was told. */
export class Workload {
  /** By transfer id: `{ carrier, keyed, outcome, code }`. The outcome is "pending" until the call ends. */
  ledger = new Map();
  /** By carrier name. */
  acknowledged = new Map();
  acknowledgedTotal = 0;
  reads = 0;
  bookmarkedReads = 0;
  cacheHits = 0;
  /** The latest that was acknowledged. */
  #edition = 0;
  /** The names of callers that have not ended. */
  running = new Set();
  #stopping = false;
  #ended = [];
  #clients;
  #carriers;
  #plants;
  #report;

  constructor(world, { seed, plants, report }) {
    this.#plants = plants;
    this.#report = report;
    this.#clients = [openClients(world), openClients(world)];
    const [writing, reading] = this.#clients;
    this.#carriers = carriersFor(world, writing, plants);
    for (const carrier of this.#carriers) {
      this.acknowledged.set(carrier.name, 0);
      this.#repeat(seed, carrier.name, (id, random) => this.#transfer(carrier, `transfer-${id}`, random));
    }
    this.#repeat(seed, "publisher", (id, random) => this.#publish(writing.http, reading.ws, id, random));
    this.#repeat(seed, "cached reader", (id) => this.#readCached(reading.http, id).then(() => sleep(20)));
    for (const [transport, count] of Object.entries(READERS)) {
      for (let i = 0; i < count; i++) {
        this.#repeat(seed, `${transport} reader ${i}`, (id, random) =>
          this.#read(reading[transport], `probe-${id}`, random),
        );
      }
    }
  }

  /** Resolves when every call has had its answer. */
  async stop() {
    this.#stopping = true;
    await Promise.all(this.#ended);
  }

  async close() {
    this.#stopping = true;
    for (const carrier of this.#carriers) carrier.close?.();
    await Promise.all(this.#clients.map(({ ws }) => ws.close()));
  }

  #repeat(seed, name, act) {
    const random = randomFor(seed, name);
    const loop = async () => {
      for (let count = 0; !this.#stopping; count++) await act(`${name}-${count}`, random);
      this.running.delete(name);
    };
    this.running.add(name);
    this.#ended.push(loop());
  }

  async #transfer(carrier, id, random) {
    const entry = { carrier: carrier.name, keyed: carrier.keyed, outcome: "pending", code: undefined };
    this.ledger.set(id, entry);
    try {
      await carrier.send(newTransfer(id, random), random);
    } catch (error) {
      entry.code = error.code;
      entry.outcome = outcomeOf(error);
      if (this.#plants.has("lie") && entry.outcome === "unknown" && !carrier.keyed)
        entry.outcome = "rolled_back";
      return this.#failed(id, error, carrier.cancels);
    }
    entry.outcome = "committed";
    this.acknowledged.set(carrier.name, this.acknowledged.get(carrier.name) + 1);
    this.acknowledgedTotal++;
    if (carrier.sql && random.chance(0.5)) await this.#readBack(carrier.sql, id);
  }

  /** With another client, like an invocation that was handed the bookmark. */
  async #readBack(writer, id) {
    const bookmark = this.#plants.has("no-bookmark") ? undefined : writer.bookmark();
    const reader = this.#clients[1].ws.with({ replica: true, bookmark });
    try {
      const rows = await reader`select from transfers where id = ${id}`;
      this.bookmarkedReads++;
      if (rows.length === 0) this.#report("stale read", `${id} was missing from a read with its bookmark`);
    } catch (error) {
      await this.#failed(`the read of ${id}`, error, false);
    }
  }

  /** Leaves time for hits before each write, so that the table does not count as one that is always written. */
  async #publish(writer, reader, id, random) {
    await sleep(random.below(200));
    try {
      [{ edition: this.#edition }] =
        await writer`update bulletin set edition = edition + 1 returning edition`;
    } catch (error) {
      await this.#failed(id, error, false);
    }
    await this.#readCached(reader, id);
  }

  async #readCached(sql, id) {
    const least = this.#edition;
    try {
      const rows = await sql.with({ cache: true })`select edition from bulletin`;
      if (rows.cached) this.cacheHits++;
      if (rows[0].edition < least)
        this.#report("stale hit", `${id} got edition ${rows[0].edition} after ${least}`);
    } catch (error) {
      await this.#failed(id, error, false);
    }
  }

  /** Every other read brings a setting. Each must see its own parameter and setting, and no neighbour's. */
  async #read(sql, id, random) {
    const tag = random.chance(0.5) ? id : "";
    const client = tag ? sql.with({ settings: { "app.tag": tag } }) : sql;
    const text = `select $1::text as id, coalesce(current_setting('app.tag', true), '') as tag
      -- ${Math.floor(this.reads / READS_PER_TEXT)}`;
    try {
      const rows = await client.query(text, [id]);
      this.reads++;
      if (rows.length !== 1 || rows[0].id !== id || rows[0].tag !== tag)
        this.#report("wrong answer", `${id} with the setting "${tag}" got ${JSON.stringify(rows)}`);
    } catch (error) {
      await this.#failed(id, error, false);
    }
  }

  async #failed(id, { code, message }, cancels) {
    if (code === "57014" && !cancels) this.#report("stray cancel", `${id}: ${message}`);
    else if (!EXPECTED_CODE.test(code) && !(cancels && CANCEL_CODE.test(code)))
      this.#report("unexpected error", `${id}: ${code} ${message}`);
    await sleep(PAUSE_AFTER_FAILURE_MS);
  }
}
