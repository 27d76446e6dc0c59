// The endpoint that one would write by hand: no auth, no reset, no limits. Its statements are prepared.
import { serve } from "@hono/node-server";
import { Hono } from "hono";
import pg from "pg";
import { answerParent } from "../load/parent.mjs";

answerParent((poolOptions) => {
  const pool = new pg.Pool({ ...poolOptions, idleTimeoutMillis: 0 });
  const names = new Map();
  const app = new Hono().post("/v1/query", async (context) => {
    const { sql, params } = await context.req.json();
    if (!names.has(sql)) names.set(sql, `s${names.size}`);
    const { rows } = await pool.query({ name: names.get(sql), text: sql, values: params });
    return context.json({ rows });
  });
  return new Promise((resolve) => {
    serve({ fetch: app.fetch, hostname: "127.0.0.1", port: 0 }, ({ port }) => resolve(port));
  });
});
