import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import net from "node:net";
import { homedir } from "node:os";
import { join } from "node:path";
import tls from "node:tls";
import { ByteWriter } from "./byte-writer.ts";
import { Opening } from "./message-types.ts";
import { type Address, TargetError, type TlsSettings } from "./target.ts";

const SSL_REQUEST = new ByteWriter(8).int32(8).int32(Opening.Ssl).take();
const KEEP_ALIVE_MS = 15_000;

export type Encryption = "none" | "if offered" | "required";

/** The attempts that libpq makes for each sslmode, in order. */
export function encryptionAttempts(address: Address, { mode }: TlsSettings): Encryption[] {
  if (isUnixSocket(address) || mode === "disable") return ["none"];
  if (mode === "allow") return ["none", "required"];
  return mode === "prefer" ? ["if offered", "none"] : ["required"];
}

function isUnixSocket(address: Address): boolean {
  return address.host.startsWith("/");
}

/** Opens a socket that is ready for a startup or cancel packet. Names are resolved afresh each time. */
export async function dial(
  address: Address,
  settings: TlsSettings,
  encryption: Encryption,
  signal: AbortSignal,
): Promise<net.Socket> {
  signal.throwIfAborted();
  let socket = isUnixSocket(address)
    ? net.connect(join(address.host, `.s.PGSQL.${address.port}`))
    : net.connect({
        host: address.ip ?? address.host,
        port: address.port,
        noDelay: true,
        keepAlive: true,
        keepAliveInitialDelay: KEEP_ALIVE_MS,
      });
  // Whoever waits on the socket sees its error or close. This covers the gaps between them.
  socket.on("error", () => {});
  try {
    await once(socket, "connect", { signal });
    if (encryption === "none") return socket;
    if (!settings.direct && !(await offersTls(socket, signal))) {
      if (encryption === "if offered") return socket;
      throw new TargetError(`the server does not offer TLS, but sslmode is ${settings.mode}`);
    }
    socket = tls.connect({ socket, ...tlsOptions(address, settings) }).on("error", () => {});
    await once(socket, "secureConnect", { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    if (signal.aborted) throw signal.reason;
    if (socket instanceof tls.TLSSocket && socket.authorizationError) {
      throw new TargetError(`the server's certificate was refused: ${(error as Error).message}`);
    }
    throw error;
  }
}

async function offersTls(socket: net.Socket, signal: AbortSignal): Promise<boolean> {
  socket.write(SSL_REQUEST);
  await once(socket, "readable", { signal });
  // More than one byte would be plaintext slipped in ahead of the handshake.
  const answer = (socket.read() as Buffer | null)?.toString("latin1");
  if (answer === "S" || answer === "N") return answer === "S";
  throw new Error(
    answer ? "the server gave no valid answer to the TLS request" : "the server closed the connection",
  );
}

function tlsOptions({ host }: Address, settings: TlsSettings): tls.ConnectionOptions {
  const { mode, certFile, keyFile } = settings;
  const ca = rootCertificates(settings);
  if (mode === "verify-ca" && !ca) throw new TargetError("sslmode=verify-ca needs a CA file in sslrootcert");
  return {
    host,
    servername: net.isIP(host) ? undefined : host,
    ALPNProtocols: ["postgresql"],
    ca,
    cert: certFile && readPem("sslcert", certFile),
    key: keyFile && readPem("sslkey", keyFile),
    passphrase: settings.keyPassword,
    rejectUnauthorized: mode === "verify-full" || ca !== undefined,
    checkServerIdentity: mode === "verify-full" ? tls.checkServerIdentity : () => undefined,
  };
}

/** Undefined stands for Node's own trust store. */
function rootCertificates({ rootCertFile }: TlsSettings): string | undefined {
  if (rootCertFile === "system") return undefined;
  if (rootCertFile) return readPem("sslrootcert", rootCertFile);
  const usual = join(homedir(), ".postgresql", "root.crt");
  return existsSync(usual) ? readPem("sslrootcert", usual) : undefined;
}

function readPem(option: string, file: string): string {
  try {
    return readFileSync(file, "utf8");
  } catch (error) {
    throw new TargetError(`cannot read ${option}: ${(error as Error).message}`);
  }
}
