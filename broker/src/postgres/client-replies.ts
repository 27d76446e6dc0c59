import { Server } from "./message-types.ts";
import type { MessageWriter } from "./message-writer.ts";
import { ERROR_FIELDS, type Notification, type ServerError } from "./server-messages.ts";

/** Messages that the broker writes when it plays the server. */

export function writeError(
  out: MessageWriter,
  severity: "WARNING" | "ERROR" | "FATAL",
  error: ServerError,
): void {
  out.begin(severity === "WARNING" ? Server.NoticeResponse : Server.ErrorResponse);
  out.text("S").cString(severity);
  for (const [letter, name] of Object.entries(ERROR_FIELDS)) {
    const value = name === "severity" ? severity : error[name];
    if (value !== undefined) out.text(letter).cString(value.replaceAll("\0", ""));
  }
  out.byte(0).end();
}

export function writeReady(out: MessageWriter, status: number): void {
  out.begin(Server.ReadyForQuery).byte(status).end();
}

export function writeParameterStatus(out: MessageWriter, name: string, value: string): void {
  out.begin(Server.ParameterStatus).cString(name).cString(value).end();
}

export function writeNotification(out: MessageWriter, { pid, channel, payload }: Notification): void {
  out.begin(Server.NotificationResponse).int32(pid).cString(channel).cString(payload).end();
}
