import { messageOf } from "../errors.ts";

/** A child process, or `process` in the child. */
interface Port {
  send(message: object, handle: never, options: object, callback: (error: Error | null) => void): unknown;
  on(event: "message", listener: (message: Message, handle: unknown) => void): unknown;
}

type Message =
  | { readonly call: string; readonly args: unknown[]; readonly id: number | undefined }
  | { readonly id: number; readonly result?: unknown; readonly error?: string };

type Calls<T> = Record<keyof T, (...args: never[]) => unknown>;
type Result<Call extends (...args: never[]) => unknown> = Promise<Awaited<ReturnType<Call>>>;

/** The other process ended before it answered. */
export class Gone extends Error {}

/** Calls between two processes. They arrive in the order in which they were made. */
export class Channel<Theirs extends Calls<Theirs>> {
  readonly #port: Port;
  readonly #asked = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  #lastId = 0;
  #closed = false;

  constructor(port: object, ours: object) {
    this.#port = port as Port;
    this.#port.on("message", (message, handle) => {
      if (this.#closed) return;
      if ("call" in message) {
        const { call, args, id } = message;
        const run = (): unknown => Reflect.get(ours, call).apply(ours, handle ? [...args, handle] : args);
        if (id === undefined) run();
        else void this.#answer(id, run);
      } else {
        const asked = this.#asked.get(message.id);
        this.#asked.delete(message.id);
        if (message.error === undefined) asked?.resolve(message.result as never);
        else asked?.reject(new Error(message.error));
      }
    });
  }

  tell<Name extends keyof Theirs>(call: Name, ...args: Parameters<Theirs[Name]>): void {
    this.#send({ call, args, id: undefined });
  }

  ask<Name extends keyof Theirs>(call: Name, ...args: Parameters<Theirs[Name]>): Result<Theirs[Name]> {
    return this.askWith(undefined, call, ...args);
  }

  /** The other process gets a copy of the socket as its last argument. */
  askWith<Name extends keyof Theirs>(
    socket: object | undefined,
    call: Name,
    ...args: Parameters<Theirs[Name]>
  ): Result<Theirs[Name]> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Gone();
      this.#asked.set(++this.#lastId, { resolve, reject });
      this.#send({ call, args, id: this.#lastId }, socket);
    });
  }

  close(): void {
    this.#closed = true;
    for (const { reject } of this.#asked.values()) reject(new Gone());
    this.#asked.clear();
  }

  async #answer(id: number, run: () => unknown): Promise<void> {
    try {
      this.#send({ id, result: await run() });
    } catch (error) {
      this.#send({ id, error: messageOf(error) });
    }
  }

  /** A write fails only when the other process has ended, which is dealt with when that is reported. */
  #send(message: object, socket?: object): void {
    if (!this.#closed) this.#port.send(message, socket as never, { keepOpen: true }, () => {});
  }
}
