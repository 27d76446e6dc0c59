import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startBroker } from "./support/broker.ts";
import { startPostgres } from "./support/postgres.ts";
import { rawSocket } from "./support/raw-socket.ts";
import { until } from "./support/wait.ts";

const postgres = await startPostgres();
await postgres.query("create database elsewhere");
const broker = await startBroker({
  tenants: {
    main: { url: postgres.url, pool: { min: 0 }, settings: { application_name: "listener" } },
    elsewhere: { url: postgres.urlFor({ database: "elsewhere" }), pool: { min: 0 } },
  },
});
after(() => Promise.all([broker.close(), postgres.close()]));
const listeners = () =>
  postgres.query("select pid from pg_stat_activity where application_name = 'listener'");
const notify = (channel, payload) => postgres.query("select pg_notify($1, $2)", [channel, payload]);

async function subscribed(channel, tenant = "main") {
  const raw = await rawSocket(broker, broker.token(tenant));
  const { id, listening } = await raw.ask({ op: "listen", channel });
  assert.equal(listening, true);
  return { ...raw, id };
}

test("a login's subscribers share one backend, are told when it was lost, and close it when they leave", async () => {
  const odd = 'Odd "name"; --';
  const all = await Promise.all(Array.from({ length: 10 }, (_, i) => subscribed(i % 2 ? odd : "jobs")));
  const stranger = await subscribed("jobs", "elsewhere");
  const [backend, ...others] = await listeners();
  assert.deepEqual(others, []);

  await postgres.query("select pg_terminate_backend($1)", [backend.pid]);
  await Promise.all(all.map((raw) => raw.next(({ gap }) => gap)));
  await notify("jobs", "even");
  await notify(odd, "odd");
  for (const [i, raw] of all.entries()) {
    assert.equal((await raw.next(({ payload }) => payload)).payload, i % 2 ? "odd" : "even");
  }
  await stranger.ask({ op: "query", sql: "notify jobs, 'own'" });
  assert.equal((await stranger.next(({ payload }) => payload)).payload, "own");

  all[0].send({ op: "cancel", id: all[0].id });
  await all[0].next(({ done }) => done);
  for (const raw of [...all, stranger]) raw.socket.close();
  await until(async () => (await listeners()).length === 0);
});

test("a channel that Postgres would cut short is refused", async () => {
  const raw = await rawSocket(broker, broker.token());
  for (const channel of ["", "é".repeat(32), "a\0b", 5]) {
    assert.equal((await raw.ask({ op: "listen", channel })).error.code, "BAD_REQUEST");
  }
  raw.socket.close();
});

test("a slow subscriber is dropped with the reason, and a quick one misses nothing", async () => {
  const [slow, quick] = await Promise.all([subscribed("flood"), subscribed("flood")]);
  slow.socket.pause();
  for (let sent = 100; sent <= 4000; sent += 100) {
    await postgres.query(
      "select count(pg_notify('flood', n || repeat('x', 7900))) from generate_series(1, 100) n",
    );
    await until(() => quick.messages.length === sent + 2);
  }
  slow.socket.resume();
  assert.equal((await slow.next(({ error }) => error)).error.code, "READER_TOO_SLOW");
  assert.ok(slow.messages.length < 4000);
  for (const raw of [slow, quick]) raw.socket.close();
});
