import type { Clock } from "./types.ts";

/**
 * One timer for many due times. It only ever moves earlier, so a busy pool does not touch it per request.
 * It may therefore ring with nothing due, and its owner must then ask again for whatever comes next.
 */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #dueAt = Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(clock: Clock, onRing: () => void) {
    this.#clock = clock;
    this.#ring = () => {
      this.#dueAt = Infinity;
      this.#cancelTimer = undefined;
      onRing();
    };
  }

  ringBy(dueAt: number, now: number): void {
    if (dueAt >= this.#dueAt) return;
    this.#cancelTimer?.();
    this.#dueAt = dueAt;
    this.#cancelTimer = this.#clock.setTimer(this.#ring, Math.max(0, dueAt - now));
  }

  cancel(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    this.#dueAt = Infinity;
  }
}
