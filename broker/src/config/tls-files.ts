import { createPrivateKey, X509Certificate } from "node:crypto";
import { resolve } from "node:path";
import { messageOf } from "../errors.ts";
import type { Problem } from "./problems.ts";
import { readTextFile } from "./text-file.ts";
import type { ServerConfig } from "./types.ts";

interface TlsFiles {
  readonly cert: string;
  readonly key: string;
  readonly ca?: string | undefined;
}

/** Checks the files here, so that a reload in the middle of a renewal cannot install half a pair. */
export function readTls(files: TlsFiles, directory: string, problems: Problem[]): ServerConfig["tls"] {
  const report = (key: keyof TlsFiles, reason: string): undefined => {
    problems.push({ path: ["server", "tls", key], message: `is unusable: ${reason}` });
  };

  function read<T>(key: keyof TlsFiles, kind: string, parse: (pem: string) => T): [string, T] | undefined {
    const file = files[key];
    if (file === undefined) return undefined;
    if (file.includes("-----BEGIN")) return report(key, "it must be a file's path, not its contents");
    let pem: string | undefined;
    try {
      pem = readTextFile(resolve(directory, file));
      return [pem, parse(pem)];
    } catch (error) {
      return report(key, pem === undefined ? messageOf(error) : `the file does not hold ${kind}`);
    }
  }

  const cert = read("cert", "a PEM certificate", (pem) => new X509Certificate(pem));
  const key = read("key", "an unencrypted PEM key", createPrivateKey);
  const ca = read("ca", "a PEM certificate", (pem) => new X509Certificate(pem));
  if (!cert || !key) return undefined;
  if (!cert[1].checkPrivateKey(key[1])) return report("key", "it does not belong to the certificate");
  return { cert: cert[0], key: key[0], ca: ca?.[0] };
}
