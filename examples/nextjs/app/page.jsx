import { sql } from "broker-client";
import { Suspense } from "react";
import { deposit } from "./actions.js";

/** A Server Component. Its query is never cached, so it runs for each request and not during the build. */
async function Accounts() {
  const accounts = await sql`select id, name, balance from accounts order by id limit 100`;
  return accounts.map(({ id, name, balance }) => (
    <form key={id} action={deposit}>
      <input type="hidden" name="id" value={id} />
      {`${name}: ${balance}`} <button type="submit">Deposit 10</button>
    </form>
  ));
}

export default function Page() {
  return (
    <Suspense fallback="Loading">
      <Accounts />
    </Suspense>
  );
}
