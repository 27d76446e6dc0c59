import { once } from "node:events";
import { connect } from "node:net";

export function open({ port }) {
  const socket = connect({ host: "127.0.0.1", port, noDelay: true });
  async function run() {
    socket.write("x");
    return String(await once(socket, "data")) === "x";
  }
  return { connections: [{ run }], close: () => socket.destroy() };
}
