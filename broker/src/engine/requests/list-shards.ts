import { fault } from "../../errors.ts";
import type { Sharding } from "../routing/shard-choice.ts";
import { shardCommand } from "../statements/shard-syntax.ts";
import type { Work } from "../work.ts";

const INT4_OID = 23;

/** The answer to a lone SHOW SHARDS, which needs no shard. Throws a Fault for the commands that need a session. */
export function listShards({ shards }: Sharding, { queries, block, format }: Work): Buffer | undefined {
  const command = shards.length > 0 && !block ? shardCommand(queries[0].sql) : undefined;
  if (!command) return undefined;
  if (command.tag !== "SHOW" || !command.all)
    throw fault("BAD_SHARD", "only a wire connection keeps a shard; give each request its shardKey or shard");
  const rows = [...shards.keys()].map((index) => {
    const shard = format.values === "text" ? String(index) : index;
    return format.rows === "arrays" ? [shard] : { shard };
  });
  const fields = [{ name: "shard", [format.dialect === "neon" ? "dataTypeID" : "type"]: INT4_OID }];
  return Buffer.from(JSON.stringify({ fields, rows, command: "SHOW", rowCount: rows.length }));
}
