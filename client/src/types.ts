import type { Fragment } from "./fragment.ts";
import type { Field, RequestOptions, TransactionMode } from "./protocol.ts";
import type { Query } from "./query.ts";

// biome-ignore lint/suspicious/noExplicitAny: columns are untyped until the caller names a row type
export type Row = Record<string, any>;

export interface Rows<T = Row> extends Array<T> {
  readonly rowCount: number | null;
  readonly command: string;
  readonly fields: Field[];
}

export type Parser = (text: string) => unknown;

/** Parsers by type OID. An element type's parser also serves its arrays. */
export type Parsers = Record<number, Parser>;

/** A function is told to `renew` when the broker has refused its last token, or will soon. */
export type Token = string | ((renew: boolean) => string | Promise<string>);

export interface Options extends Pick<RequestOptions, "settings" | "priority" | "replica" | "bookmark"> {
  signal?: AbortSignal;
  /** Milliseconds for a whole query, stream or transaction, retries included. */
  timeout?: number;
  /** How often a request that is safe to repeat is sent again. The default is 2. */
  retries?: number;
  /** Makes a query or block run at most once. `true` generates a key for each. */
  idempotencyKey?: string | true;
  types?: Parsers;
}

export interface TransactionOptions extends TransactionMode {
  /** How often to run the callback again after a serialization failure or a deadlock. The default is 0. */
  conflictRetries?: number;
}

/** What clients and transactions have in common. */
export interface Tag {
  <T = Row>(strings: TemplateStringsArray, ...values: unknown[]): Query<T>;
  /** SQL text with `$1` placeholders. */
  query<T = Row>(text: string, params?: readonly unknown[]): Query<T>;
  /** Text that becomes SQL unescaped, as a query or inside one. Never give it user input. */
  unsafe<T = Row>(text: string): Query<T>;
  /** A quoted name. Several parts are joined with dots. */
  identifier(...parts: string[]): Fragment;
  /** `($1, $2)` */
  list(values: readonly unknown[]): Fragment;
  /** `("a", "b") values ($1, $2), ($3, $4)` */
  insert<T extends object>(rows: T | readonly T[], columns?: readonly (keyof T & string)[]): Fragment;
  /** `"a" = $1, "b" = $2` */
  set<T extends object>(row: T, columns?: readonly (keyof T & string)[]): Fragment;
  /** A value as JSON text. A bare string needs this, since strings go as they are. */
  json(value: unknown): string;
}

export type TransactionCallback<T> = (tx: Transaction) => T | PromiseLike<T>;

export interface Transaction extends Tag {
  /** Runs the callback in a savepoint, which is rolled back if it throws. */
  transaction<T>(callback: TransactionCallback<T>): Promise<T>;
}

export interface Client extends Tag {
  /** Runs the queries atomically, in one round trip. */
  transaction<const T extends readonly Query<unknown>[]>(
    queries: T,
    options?: TransactionMode,
  ): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }>;
  /** Commits when the callback returns, and rolls back when it throws. */
  transaction<T>(callback: TransactionCallback<T>, options?: TransactionOptions): Promise<T>;
  /** A client with further options, on the same transport. */
  with(options: Options): Client;
  /** The position of the latest write seen. Give it to another client's `with({ bookmark })`. */
  bookmark(): string | undefined;
}
