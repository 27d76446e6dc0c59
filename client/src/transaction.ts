import type { Call } from "./call.ts";
import { decodeRows } from "./decode.ts";
import { BrokerError, refuse } from "./errors.ts";
import { MAX_BATCH, ROLLBACK_TIMEOUT_MS } from "./limits.ts";
import type { Result, Statement } from "./protocol.ts";
import { createTag, Query, type Runner } from "./query.ts";
import { type Body, request, type Transport } from "./request.ts";
import type { Transaction, TransactionCallback } from "./types.ts";

/** Savepoint commands have no `resolve`: nobody waits for them, so they ride with the next request. */
interface Queued {
  statement: Statement;
  resolve?(result: Result): void;
  reject?(error: unknown): void;
}

/** Runs the callback in one interactive transaction. `begin` holds the options of its first request. */
export async function runTransaction<T>(
  transport: Transport,
  call: Call,
  begin: Body,
  callback: TransactionCallback<T>,
): Promise<T> {
  const queue: Queued[] = [];
  /** The transaction and its open savepoints. Only the innermost may run statements. */
  const scopes: Transaction[] = [];
  /** Present while the broker may hold the transaction. */
  let handle: string | undefined;
  let seq = 0;
  let savepoints = 0;
  let draining: Promise<void> | undefined;
  /** The latest statement failed, so Postgres accepts only a rollback. */
  let aborted: unknown;
  /** Why the transaction is over. Once set, no statement and no commit is sent. */
  let ended: unknown;

  async function rollBack(): Promise<void> {
    const transaction = handle;
    handle = undefined;
    if (!transaction) return;
    // A call of its own, since the transaction's may be aborted or out of time.
    const cleanup = { ...call, deadline: undefined, signal: AbortSignal.timeout(ROLLBACK_TIMEOUT_MS) };
    await request(transport, "step", { transaction, end: "rollback" }, cleanup);
  }

  async function step(batch: Queued[], end?: "commit"): Promise<void> {
    const queries = batch.map((queued) => queued.statement);
    const hasBegun = handle;
    const { error, transaction, results } = await (hasBegun
      ? request(transport, "step", { transaction: handle, seq: ++seq, queries, end }, call)
      : request(transport, "begin", { ...begin, queries }, call));

    for (const result of results ?? []) batch.shift()?.resolve?.(result);
    handle = transaction ?? handle;
    aborted = error && new BrokerError(error);
    if (!error) return;

    if (!transaction || end) {
      ended = aborted;
      // Unless the broker says it has rolled back, it may still hold locks. Nobody waits for this.
      if (transaction || error.outcome !== "rolled_back") rollBack();
      handle = undefined;
      // Nothing commits without our commit, so only a commit can leave the outcome unknown.
      const isKnown = error.outcome === "unknown" ? !end : hasBegun;
      if (isKnown) (ended as BrokerError).outcome = "rolled_back";
    }
    batch.shift()?.reject?.(aborted);
    // These did not run. Sent again, they get Postgres's own answer.
    queue.unshift(...batch);
  }

  async function drain(): Promise<void> {
    // Statements issued in this tick share a request.
    await undefined;
    while (!ended && queue.some((queued) => queued.resolve)) await step(queue.splice(0, MAX_BATCH));
    while (ended && queue.length) queue.shift()?.reject?.(ended);
    draining = undefined;
  }

  function run(statement: Statement): Promise<Result> {
    return new Promise((resolve, reject) => {
      queue.push({ statement, resolve, reject });
      draining ??= drain();
    });
  }

  function defer(sql: string): void {
    queue.push({ statement: { sql } });
  }

  async function inSavepoint<U>(body: TransactionCallback<U>): Promise<U> {
    const savepoint = `savepoint s${++savepoints}`;
    const release = `release ${savepoint}`;
    defer(savepoint);
    try {
      const value = await inScope(body);
      // If the callback swallowed an error, Postgres refuses the release, and this must throw.
      if (aborted) await run({ sql: release });
      else defer(release);
      return value;
    } catch (error) {
      defer(`rollback to ${savepoint}`);
      defer(release);
      throw error;
    }
  }

  async function inScope<U>(body: TransactionCallback<U>): Promise<U> {
    const assertInnermost = (): void => {
      if (scopes.at(-1) !== tx) refuse("The transaction has ended, or has a nested one open");
    };
    const runner: Runner = {
      async run(query, asArrays) {
        assertInnermost();
        return decodeRows(await run(query.compile()), call.options.types, asArrays);
      },
      stream: () => refuse("A transaction cannot stream"),
    };
    const tx: Transaction = createTag(runner, {
      async transaction<V>(inner: TransactionCallback<V>): Promise<V> {
        assertInnermost();
        return inSavepoint(inner);
      },
    });
    const depth = scopes.push(tx) - 1;
    try {
      const value = await body(tx);
      // Queries are lazy, so a returned array of them would never run, and yet the commit would succeed.
      if ((value as unknown[])?.[0] instanceof Query) refuse("Await the queries");
      while (draining) await draining;
      assertInnermost();
      return value;
    } finally {
      if (scopes[depth] === tx) scopes.length = depth;
    }
  }

  try {
    const value = await inScope(callback);
    if (handle) await step(queue.splice(0), "commit");
    if (ended) throw ended;
    return value;
  } catch (error) {
    ended ||= error || true;
    // A rollback stops a running step, but a running begin has yet to give us the handle.
    if (!handle) await draining;
    await rollBack();
    throw error;
  }
}
