import { randomBytes } from "node:crypto";

const PROCESS_PREFIX = `${randomBytes(5).toString("hex")}-`;
const ACCEPTABLE = /^[\w.:=-]{1,100}$/;
let issued = 0;

/** Keeps the id that a caller or a load balancer gave, if it is safe to repeat in headers and logs. */
export function requestId(given?: string | string[]): string {
  return typeof given === "string" && ACCEPTABLE.test(given) ? given : PROCESS_PREFIX + ++issued;
}
