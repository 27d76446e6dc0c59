import assert from "node:assert/strict";
import { atLeast, throughputRatio } from "../harness/checks.ts";
import { generator, overWebSocket, throughPgBouncer } from "../harness/contenders.ts";
import { type Lab, POOL_SIZE } from "../harness/lab.ts";
import { compare } from "../harness/rounds.ts";
import { bank } from "../harness/schema.ts";
import type { Contender, Workload } from "../harness/types.ts";
import { requirePgBouncer, startPgBouncer } from "../peers/pgbouncer.ts";

async function readBooks(lab: Lab): Promise<Record<string, unknown>> {
  const [books] = await lab.query(`select
    (select count(*)::int from pgbench_history) as transactions,
    (select sum(delta) from pgbench_history) as moved,
    (select sum(abalance) from pgbench_accounts) as accounts,
    (select sum(tbalance) from pgbench_tellers) as tellers,
    (select sum(bbalance) from pgbench_branches) as branches`);
  return books;
}

export const tpcb: Workload = {
  name: "tpcb",
  title: "TPC-B-like transaction as one block",
  async run(lab) {
    requirePgBouncer(lab);
    const load = { operation: "tpcb", scale: lab.size(10, 1), callers: lab.size(64, 4) };
    await lab.startPostgres({ schema: bank(load.scale), settings: { synchronous_commit: "off" } });
    const contenders = [
      generator(lab, "Broker, WebSocket", overWebSocket(await lab.startBroker()), load),
      ...(await throughPgBouncer(lab, "postgres", await startPgBouncer(lab), load)),
    ];

    let acknowledged = (await readBooks(lab)).transactions as number;
    const counted = (contender: Contender): Contender => ({
      ...contender,
      async run(seconds) {
        const sample = await contender.run(seconds);
        acknowledged += sample.count;
        return sample;
      },
    });
    const [ours, ...peers] = await compare(lab, contenders.map(counted));
    const { moved, ...books } = await readBooks(lab);
    assert.deepEqual(books, { transactions: acknowledged, accounts: moved, tellers: moved, branches: moved });

    return {
      setup:
        `Scale ${load.scale}, \`synchronous_commit\` off, ${load.callers} callers, ${POOL_SIZE} backends. ` +
        "The peer sends the transaction as one batch. Afterwards the books must balance.",
      primary: "perSecond",
      charted: true,
      rows: [ours, ...peers],
      checks: [atLeast("Throughput against the fastest peer", throughputRatio(ours, peers), 1.25)],
    };
  },
};
