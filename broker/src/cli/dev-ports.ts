import { type AddressInfo, createServer } from "node:net";
import { integer } from "../config/values.ts";
import { messageOf } from "../errors.ts";
import { type Arguments, UsageError } from "./arguments.ts";

interface PortChoice {
  /** The flag's name, from which the variable's follows: wire-port and BROKER_DEV_WIRE_PORT. */
  readonly option: string;
  readonly usual: number;
  /** Any free port will do when the usual one is taken and the user asked for none. */
  readonly movable?: boolean;
}

/** Finds every port before anything slow is started. Gives them in the order of `choices`. */
export async function choosePorts(
  choices: readonly PortChoice[],
  options: Arguments["options"],
): Promise<number[]> {
  const ports: number[] = [];
  for (const { option, usual, movable } of choices) {
    const variable = `BROKER_DEV_${option.toUpperCase().replaceAll("-", "_")}`;
    const setting = `--${option} or ${variable}`;
    const given = options[option] ?? (process.env[variable] || undefined);
    const wanted = given === undefined ? usual : parsePort(given, setting);

    let port = ports.includes(wanted) ? undefined : await probe(wanted, setting);
    if (port === undefined && movable && given === undefined) {
      port = await probe(0, setting);
      console.error(`Port ${wanted} is in use, so the ${option.replace("-", " ")} is ${port}.`);
    }
    if (port === undefined) {
      throw new Error(
        `Port ${wanted} is already in use. Stop what is using it, or choose another with ${setting}.`,
      );
    }
    ports.push(port);
  }
  return ports;
}

function parsePort(text: string, setting: string): number {
  try {
    return integer(0, 65_535)(text);
  } catch (error) {
    throw new UsageError(`${setting} ${messageOf(error)}`);
  }
}

/** Gives the port that listening got, or undefined when it is taken. */
function probe(port: number, setting: string): Promise<number | undefined> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy());
    server.once("error", (error: NodeJS.ErrnoException) => {
      if (error.code === "EADDRINUSE") resolve(undefined);
      else
        reject(new Error(`Cannot listen on port ${port} (${error.code}). Choose another with ${setting}.`));
    });
    server.listen(port, "127.0.0.1", () => {
      const address = server.address() as AddressInfo;
      server.close(() => resolve(address.port));
    });
  });
}
