import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { messageOf } from "../errors.ts";

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: "there is no such file",
  EACCES: "permission is denied",
  EISDIR: "it is a directory",
};

/** Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with "\n". */
export function readTextFile(file: string): string {
  try {
    return decode(readFileSync(file)).replace(/\r\n?/g, "\n");
  } catch (error) {
    const reason = REASONS[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error);
    throw new Error(`cannot read ${file}: ${reason}`);
  }
}

function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  const littleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  if (littleEndian || bigEndian) {
    const text = new TextDecoder(littleEndian ? "utf-16le" : "utf-16be", { fatal: true }).decode(bytes);
    if (text.includes("\0")) throw new Error("it is neither UTF-8 nor UTF-16; save it as UTF-8");
    return text;
  }
  if (isUtf8(bytes)) return new TextDecoder().decode(bytes);

  // Guessing a code page could silently change a password.
  const lines = bytes.toString("latin1").split("\n");
  const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, "latin1"))) + 1;
  throw new Error(`line ${line} is not valid UTF-8; save the file as UTF-8`);
}
