/**
 * A deadline that is moved far more often than it is reached. Moving it later or clearing it leaves
 * the Node timer alone, so a request pays two assignments instead of a timer of its own.
 */
export class Alarm {
  #dueMs = Number.POSITIVE_INFINITY;
  #ring: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #timerDueMs = Number.POSITIVE_INFINITY;

  /** `dueMs` is on the clock of `performance.now()`. */
  set(dueMs: number, ring: () => void): void {
    this.#dueMs = dueMs;
    this.#ring = ring;
    if (dueMs < this.#timerDueMs) this.#arm();
  }

  clear(): void {
    this.#dueMs = Number.POSITIVE_INFINITY;
    this.#ring = undefined;
  }

  dispose(): void {
    this.clear();
    clearTimeout(this.#timer);
    this.#timerDueMs = Number.POSITIVE_INFINITY;
  }

  #arm(): void {
    clearTimeout(this.#timer);
    this.#timerDueMs = this.#dueMs;
    // After a stalled event loop, timers run before sockets are read. Waiting for the reads keeps an
    // answer that has already arrived from being taken for a late one.
    this.#timer = setTimeout(
      () => setImmediate(() => this.#check()),
      this.#dueMs - performance.now() + 1,
    ).unref();
  }

  #check(): void {
    this.#timerDueMs = Number.POSITIVE_INFINITY;
    const ring = this.#ring;
    if (!ring || this.#dueMs === Number.POSITIVE_INFINITY) return;
    if (performance.now() < this.#dueMs) {
      this.#arm();
    } else {
      this.clear();
      ring();
    }
  }
}
