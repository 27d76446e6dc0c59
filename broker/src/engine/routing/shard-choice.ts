import type { TenantConfig } from "../../config/types.ts";
import { type Fault, fault } from "../../errors.ts";
import { type ShardLiteral, setsShardOption, shardComments } from "../statements/shard-syntax.ts";
import type { Query, ShardOptions, Work } from "../work.ts";
import { partitionOf } from "./partition-hash.ts";

/** Which shard a caller means. Undefined stands for the tenant's url. Every function here may throw a Fault. */

export type Sharding = Pick<TenantConfig, "shards" | "shardKeyType">;

const MAX_KEY_CHARS = 8192;
/** The limit on digits spares BigInt a long text. Zeros may pad a number of 19 digits. */
const INTEGER = /^[-+]?\d{1,100}$/;
/** Every spelling that Postgres takes. */
const UUID = /^(?:[\da-f]{4}(?:-?[\da-f]{4}){7}|\{[\da-f]{4}(?:-?[\da-f]{4}){7}\})$/i;

const NO_SHARDS = fault("BAD_SHARD", "this tenant has no shards", "not_run", {
  hint: "List them under tenants.NAME.shards in the broker's configuration.",
});

const NO_SETTING = fault(
  "BAD_SHARD",
  "broker.shard is a startup option, and setting it later chooses no shard",
  "not_run",
  {
    hint: "Give shardKey or shard. On the wire port, send SET SHARD TO '1'.",
  },
);

export const NO_SHARD_CHOSEN = fault(
  "BAD_SHARD",
  "no shard was chosen, and this tenant has no url for work without a shard key",
  "not_run",
  {
    hint: "Give shardKey or shard. In SQL, add /* sharding_key: 7 */, or on the wire port SET SHARDING KEY TO '7'.",
  },
);

export function shardName(shard: number | undefined): string {
  return shard === undefined ? "the tenant's url" : `shard ${shard}`;
}

export function changeOfShard(from: number | undefined, to: number | undefined): Fault {
  const message = `a transaction stays on one shard: this one is on ${shardName(from)}, and cannot go to ${shardName(to)}`;
  return fault("BAD_SHARD", message, "not_run", { hint: "Choose the shard before the transaction begins." });
}

/** All that names a shard, among a request's options and in its statements' comments, has to agree. */
export function chooseShard(
  sharding: Sharding,
  { shard, shardKey, settings }: ShardOptions & Pick<Work, "settings">,
  queries: readonly Pick<Query, "sql">[] = [],
): number | undefined {
  // Without shards, a comment is only a comment.
  if (sharding.shards.length === 0) {
    if (shard === undefined && shardKey === undefined) return undefined;
    throw NO_SHARDS;
  }
  const isSet = Object.keys(settings ?? {}).some((name) => name.toLowerCase() === "broker.shard");
  if (isSet || queries.some(({ sql }) => setsShardOption(sql))) throw NO_SETTING;
  const named = shardComments(queries).map((literal) => shardOfLiteral(sharding, literal));
  if (shardKey !== undefined) named.unshift(shardOfKey(sharding, shardKey));
  if (shard !== undefined) named.unshift(shardNumbered(sharding, shard));
  const other = named.find((each) => each !== named[0]);
  if (other === undefined) return named[0];
  throw fault(
    "BAD_SHARD",
    `the request names both shard ${named[0]} and shard ${other}, and can run on only one`,
  );
}

/** For the later statements of a transaction. */
export function requireShard(tenant: TenantConfig, queries: readonly Query[]): void {
  const named = chooseShard(tenant, {}, queries);
  if (named !== undefined && named !== tenant.shard) throw changeOfShard(tenant.shard, named);
}

/** SQL does not say a key's type. Unless the tenant does, digits are a bigint, as they are to pgcat. */
export function shardOfLiteral(sharding: Sharding, { isKey, text }: ShardLiteral): number {
  if (!isKey) return shardNumbered(sharding, /^\d+$/.test(text) ? Number(text) : Number.NaN);
  return shardOfKey(sharding, !sharding.shardKeyType && INTEGER.test(text) ? BigInt(text) : text);
}

function shardNumbered({ shards }: Sharding, shard: number): number {
  if (shard in shards) return shard;
  throw fault("BAD_SHARD", `there is no such shard; this tenant's are numbered 0 to ${shards.length - 1}`);
}

/** A key is a user's value, so no message quotes it. */
function shardOfKey({ shards, shardKeyType }: Sharding, key: bigint | string): number {
  const text = String(key);
  const type = shardKeyType ?? (typeof key === "bigint" ? "bigint" : "text");
  if (type === "bigint") {
    const integer = INTEGER.test(text) ? BigInt(text) : undefined;
    if (integer !== undefined && integer === BigInt.asIntN(64, integer))
      return partitionOf(integer, shards.length);
    throw fault("BAD_SHARD", "the shard key must be a whole number in the range of bigint");
  }
  if (type === "uuid") {
    if (UUID.test(text)) return partitionOf(Buffer.from(text.replace(/[-{}]/g, ""), "hex"), shards.length);
    throw fault("BAD_SHARD", "the shard key must be a uuid, which is this tenant's shard_key_type");
  }
  if (text.length <= MAX_KEY_CHARS && text.isWellFormed() && !text.includes("\0"))
    return partitionOf(Buffer.from(text), shards.length);
  throw fault(
    "BAD_SHARD",
    `a shard key is text of up to ${MAX_KEY_CHARS} characters, without NUL or half of a surrogate pair`,
  );
}
