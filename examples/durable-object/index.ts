import { DurableObject } from "cloudflare:workers";
import { connect, type SocketClient } from "broker-client/ws";

interface Env {
  BANK: DurableObjectNamespace<Bank>;
  BROKER_URL: string;
  BROKER_TOKEN: string;
}

/** An object outlives its requests, so all of them can share one socket. It uses the tables of ../worker. */
export class Bank extends DurableObject<Env> {
  // The socket opens at the first query. While it is open the object cannot hibernate, so let it close.
  readonly #sql: SocketClient = connect({
    url: this.env.BROKER_URL,
    token: this.env.BROKER_TOKEN,
    idleTimeout: 10_000,
  });

  /** Gives the new balance, or null if the account cannot pay. */
  withdraw(id: number, amount: number): Promise<number | null> {
    // Other calls run while this one awaits the database, so the row still needs its lock.
    return this.#sql.transaction(async (tx) => {
      const [account] = await tx<{
        balance: number;
      }>`select balance from accounts where id = ${id} for update`;
      if (!account || account.balance < amount) return null;
      await Promise.all([
        tx`update accounts set balance = balance - ${amount} where id = ${id}`,
        tx`insert into entries ${tx.insert({ account_id: id, amount: -amount, note: "withdrawal" })}`,
      ]);
      return account.balance - amount;
    });
  }
}

export default {
  async fetch(request, env) {
    if (request.method !== "POST")
      return new Response("POST to withdraw 1 from account 1\n", { status: 405 });
    const balance = await env.BANK.getByName("main").withdraw(1, 1);
    return Response.json({ balance }, { status: balance === null ? 409 : 200 });
  },
} satisfies ExportedHandler<Env>;
