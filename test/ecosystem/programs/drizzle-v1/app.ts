import type { Client } from "broker-client";
import { type BrokerDatabase, drizzle, migrate } from "broker-client/drizzle";
import { defineRelations } from "drizzle-orm";
import * as core from "drizzle-orm/pg-core";

export * as orm from "drizzle-orm";
export { readMigrationFiles } from "drizzle-orm/migrator";
export { drizzle as direct } from "drizzle-orm/node-postgres";
export { core, drizzle, migrate };

export const notes = core.pgTable("notes", { id: core.integer().primaryKey(), parent: core.integer() });

export const relations = defineRelations({ notes }, (r) => ({
  notes: { children: r.many.notes({ from: r.notes.id, to: r.notes.parent }) },
}));

/** Only compiled. */
export async function useTypes(sql: Client): Promise<BrokerDatabase<typeof relations>> {
  const db = drizzle({ client: sql, relations, jit: true });
  const [note] = await db.transaction((tx) => tx.query.notes.findMany({ with: { children: true } }));
  note.children[0].id satisfies number;
  // @ts-expect-error this would pass if the types had decayed to any
  note.id satisfies string;
  (await db.delete(notes)).rowCount satisfies number | null;
  (await db.execute<{ n: number }>("select 1 as n")).rows[0].n satisfies number;
  (await drizzle(sql).execute("select 1 as n"))[0].n;
  // @ts-expect-error only Drizzle 0.45 takes this
  drizzle(sql, { casing: "snake_case" });
  await migrate(db, []);
  return drizzle(sql, { relations });
}
