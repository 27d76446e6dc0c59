import { sql } from "broker-client";

/** A route handler. Its two queries share one request to the broker. */
export async function GET() {
  const [accounts, [{ entries }]] = await Promise.all([
    sql`select id, name, balance from accounts order by id limit 100`,
    sql`select count(*)::int as entries from entries`,
  ]);
  return Response.json({ accounts, entries });
}
