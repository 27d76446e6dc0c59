import { encodeParam } from "./encode.ts";
import { refuse } from "./errors.ts";
import type { Statement } from "./protocol.ts";
import type { Row } from "./types.ts";

/** SQL text with values, or other fragments, in its gaps. */
export class Fragment {
  readonly #strings: readonly string[];
  readonly #values: readonly unknown[];

  /** With a single string, `values` are the parameters of its own `$1` placeholders. */
  constructor(strings: readonly string[], values: readonly unknown[] = []) {
    this.#strings = strings;
    this.#values = values;
  }

  /** The text and parameters as they are sent. */
  compile(): Statement {
    if (this.#strings.length === 1) {
      return { sql: this.#strings[0], params: encodeParam(this.#values) as unknown[] };
    }
    const params: unknown[] = [];
    return { sql: this.#render(params), params };
  }

  #render(params: unknown[]): string {
    let text = this.#strings[0];
    let index = 0;
    if (this.#values.length >= this.#strings.length) refuse("query() with parameters cannot be nested");
    for (const value of this.#values) {
      text += value instanceof Fragment ? value.#render(params) : `$${params.push(encodeParam(value))}`;
      text += this.#strings[++index];
    }
    return text;
  }
}

function join(values: readonly unknown[], before = "", after = ""): Fragment {
  if (!Array.isArray(values) || !values.length) refuse("A list or row cannot be empty");
  return new Fragment([before, ...values.slice(1).map(() => ", "), after], values);
}

export function identifier(...parts: string[]): Fragment {
  return new Fragment([parts.map((part) => `"${part.replace(/"/g, '""')}"`).join(".")]);
}

export function list(values: readonly unknown[]): Fragment {
  return join(values, "(", ")");
}

export function insert(input: object, columns?: readonly string[]): Fragment {
  const rows: Row[] = [input].flat();
  // The keys of all rows, so that a row with another shape is refused and not cut short.
  const names = columns ?? [...new Set(rows.flatMap(Object.keys))];
  const tuples = rows.map((row) => list(names.map((name) => row[name])));
  return new Fragment(["", " values ", ""], [list(names.map((name) => identifier(name))), join(tuples)]);
}

export function set(row: Row, columns: readonly string[] = Object.keys(row)): Fragment {
  return join(columns.map((name) => new Fragment(["", " = ", ""], [identifier(name), row[name]])));
}
