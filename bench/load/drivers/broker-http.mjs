import { createClient } from "../../../client/dist/index.js";
import { freshFetch } from "../fresh-fetch.mjs";

export function open({ url, token, ca }) {
  const { fetch, close } = freshFetch(ca);
  const sql = createClient({ url, token, fetch });
  return { connections: [{ sql, run: (query) => query, block: sql.transaction }], close };
}
