// The least that a server can do, as a floor for latencies.
import { once } from "node:events";
import https from "node:https";
import net from "node:net";
import { answerParent } from "../load/parent.mjs";

answerParent(async ({ cert, key }) => {
  const server = cert
    ? https.createServer({ cert, key }, (_, response) => response.writeHead(204).end())
    : net.createServer({ noDelay: true }, (socket) => socket.on("error", () => {}).pipe(socket));
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
});
