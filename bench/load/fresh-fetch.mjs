// Node does not export the class of fetch's connection pool, but its first fetch makes an instance.
await fetch("data:,");
const Agent = globalThis[Symbol.for("undici.globalDispatcher.1")].constructor;

/** Node's own fetch, with no connection or TLS session to reuse. */
export function freshFetch(ca) {
  const dispatcher = new Agent({ connect: { ca } });
  return { fetch: (url, init) => fetch(url, { ...init, dispatcher }), close: () => dispatcher.destroy() };
}
