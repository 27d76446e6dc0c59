import { freshFetch } from "../fresh-fetch.mjs";

export function open({ url, ca }) {
  const { fetch, close } = freshFetch(ca);
  return { connections: [{ run: async () => (await fetch(url)).status === 204 }], close };
}
