import { LRUCache } from "lru-cache";
import { fault } from "../../errors.ts";
import type { Sliced } from "../../json/slices.ts";
import type { Query } from "../work.ts";
import { RunHistory } from "./run-history.ts";
import { SessionEffects } from "./session-effects.ts";
import { SessionTrace, shapeOf } from "./session-trace.ts";
import { MAX_CACHED_SQL_CHARS, type Shape, StatementFacts } from "./statement-facts.ts";

const MAX_REMEMBERED_BYTES = 8_000_000;
/** About what is kept beside a statement's text. */
const ENTRY_BYTES = 400;

/** Bound the time that a block of many different statements can take before it is queued. */
const MAX_LEXED_CHARS = 128_000;
const ALWAYS_LEXED_CHARS = 200;
const STATEMENTS_PER_SLICE = 16;

/** Remembers what `derive` gives for each statement, within bounds. It allocates on first use. */
function memoized<T extends object>(derive: (sql: string) => T): (sql: string) => T {
  let known: LRUCache<string, T> | undefined;
  /** One message is asked about several times. It is too large to keep for longer than that. */
  let long: { readonly sql: string; readonly derived: T } | undefined;
  return (sql) => {
    if (sql.length > MAX_CACHED_SQL_CHARS) {
      if (long?.sql === sql) return long.derived;
      if (!long) setImmediate(() => (long = undefined));
      long = { sql, derived: derive(sql) };
      return long.derived;
    }
    known ??= new LRUCache({
      maxSize: MAX_REMEMBERED_BYTES,
      sizeCalculation: (_, key) => key.length + ENTRY_BYTES,
      memoMethod: derive,
    });
    return known.get(sql) ?? known.memo(sql);
  };
}

/** What a tenant has learned about its statements. */
export class StatementCatalog {
  readonly #shapes = memoized((): Shape => ({ trace: new SessionTrace(), history: new RunHistory() }));
  readonly facts = memoized((sql) => new StatementFacts(sql, this.#shapes(shapeOf(sql))));
  readonly effects = memoized((sql) => new SessionEffects(sql, this.#shapes(shapeOf(sql)).trace));
  /** Statements prepared up to this time may describe tables that have changed. */
  schemaChangedAtMs = Number.NEGATIVE_INFINITY;
  readonly #studied = new WeakMap<readonly Query[], StatementFacts[]>();

  /** For a list so long that `factsOf` would hold up everyone. */
  *study(queries: readonly Query[]): Sliced<void> {
    const facts: StatementFacts[] = [];
    for (const { sql } of queries) {
      facts.push(this.facts(sql));
      if (facts.length % STATEMENTS_PER_SLICE === 0) yield;
    }
    this.#studied.set(queries, facts);
  }

  /** Throws a Fault for a statement that cannot be run as a query. */
  factsOf(queries: readonly Query[], indexed: boolean): StatementFacts[] {
    const seen = queries.length > 1 ? new Map<string, StatementFacts>() : undefined;
    const studied = seen && this.#studied.get(queries);
    let chars = 0;
    return queries.map(({ sql }, index) => {
      let facts = studied?.[index] ?? seen?.get(sql);
      if (!facts) {
        chars += sql.length;
        // Padding makes it count as a long statement, which is neither lexed to its end nor kept prepared.
        const skimmed = chars > MAX_LEXED_CHARS && sql.length > ALWAYS_LEXED_CHARS;
        facts = this.facts(skimmed ? sql.padEnd(MAX_CACHED_SQL_CHARS + 1) : sql);
        seen?.set(sql, facts);
      }
      if (facts.refusal)
        throw fault("BAD_REQUEST", facts.refusal, "not_run", indexed ? { index } : undefined);
      return facts;
    });
  }

  schemaChanged(): void {
    this.schemaChangedAtMs = performance.now();
  }
}
