import { fault } from "../../errors.ts";
import { isSymbol, type Token, tokenize, wordOf } from "../../postgres/sql-lexer.ts";
import type { Query } from "../work.ts";

/** How SQL chooses a shard, in pgcat's commands and comments. */

const COMMENT_START = /\/\*\s*(sharding_key|shard_id)\s*:/gi;
/** Bounds the time that one request can cost. Only SQL that seems to hold such a comment is lexed. */
const MAX_STEPS = 100_000;
const MAX_COMMAND_TOKENS = 9;
const MAX_COMMAND_CHARS = 20_000;

/** A shard key, or else a shard's number, as it was written. */
export interface ShardLiteral {
  readonly isKey: boolean;
  readonly text: string;
}

export type ShardCommand =
  | { readonly tag: "SET SHARD" | "SET SHARDING KEY"; readonly to: ShardLiteral | "any" | "default" }
  | { readonly tag: "RESET"; readonly to: "default" }
  | { readonly tag: "SHOW"; readonly all: boolean };

/** Text in a literal is a user's, and chooses nothing. Throws a Fault when that cannot be told. */
export function shardComments(queries: readonly Pick<Query, "sql">[]): ShardLiteral[] {
  const budget = { steps: MAX_STEPS };
  return queries.flatMap(({ sql }) => {
    if (sql.search(COMMENT_START) === -1) return [];
    const found = commentsIn(sql, true, budget);
    if (sql.includes("\\'") && String(found) !== String(commentsIn(sql, false, budget)))
      throw fault(
        "BAD_SHARD",
        "a backslash leaves it open whether the shard's comment is in a string; put it first",
      );
    return found.map((at) => literalAt(sql, at));
  });
}

/** Where each comment starts. */
function commentsIn(sql: string, standardStrings: boolean, budget: { steps: number }): number[] {
  const found: number[] = [];
  const tokens = tokenize(sql, standardStrings);
  const step = (): void => {
    if (--budget.steps < 0)
      throw fault(
        "BAD_SHARD",
        "the SQL is too long to tell which shard its comments name; put one comment first",
      );
  };
  let token = tokens.next().value;
  for (const { index } of sql.matchAll(COMMENT_START)) {
    for (step(); token && token.end <= index; step()) token = tokens.next().value;
    if (!token || index < token.start) found.push(index);
  }
  return found;
}

function literalAt(sql: string, at: number): ShardLiteral {
  const colon = sql.indexOf(":", at);
  const end = sql.indexOf("*/", colon);
  const value = sql.slice(colon + 1, Math.max(end, colon)).trim();
  const quoted = /^'((?:[^']|'')*)'$/.exec(value.length > MAX_COMMAND_CHARS ? "" : value)?.[1];
  if (quoted === undefined && !/^[^\s']+$/.test(value))
    throw fault(
      "BAD_SHARD",
      "a shard's comment holds one value, as in /* sharding_key: 7 */ or /* shard_id: 1 */",
    );
  return { isKey: /key/i.test(sql.slice(at, colon)), text: quoted?.replaceAll("''", "'") ?? value };
}

/** Undefined for any other SQL. Throws a Fault for a command that is malformed, or not alone. */
export function shardCommand(sql: string): ShardCommand | undefined {
  if (!/shard/i.test(sql.slice(0, MAX_COMMAND_CHARS))) return undefined;
  const tokens: Token[] = [];
  for (const token of tokenize(sql)) if (tokens.push(token) > MAX_COMMAND_TOKENS) break;
  if (isSymbol(tokens.at(-1), ";")) tokens.pop();
  const [verb, noun, third] = tokens.map(wordOf);
  const isKey = noun === "sharding" && third === "key";
  const isCommand = /^(?:set|reset|show)$/.test(verb) && (isKey || /^shards?$/.test(noun));
  // SET shard.id is a custom setting.
  if (!isCommand || isSymbol(tokens[2], ".")) return undefined;

  const [preposition, ...value] = tokens.slice(isKey ? 3 : 2);
  if (verb === "show" && !isKey && !preposition) return { tag: "SHOW", all: noun === "shards" };
  if (verb === "reset" && !preposition) return { tag: "RESET", to: "default" };
  const assigns = verb === "set" && (wordOf(preposition) === "to" || isSymbol(preposition, "="));
  const to = assigns ? targetOf(value, isKey) : undefined;
  if (to) return { tag: isKey ? "SET SHARDING KEY" : "SET SHARD", to };
  const message =
    "a shard command is sent by itself, with a literal value: SET SHARDING KEY TO '7', SET SHARD TO '1' or SHOW SHARD";
  throw fault("BAD_SHARD", message);
}

function targetOf(value: readonly Token[], isKey: boolean): ShardLiteral | "any" | "default" | undefined {
  const [first, second] = value;
  if (value.length === 2 && isSymbol(first, "-") && second.kind === "number")
    return { isKey, text: `-${second.text}` };
  if (value.length !== 1) return undefined;
  if (wordOf(first) === "default") return "default";
  if (!isKey && first.text.toLowerCase() === "any") return "any";
  return first.kind === "string" || first.kind === "number" ? { isKey, text: first.text } : undefined;
}
