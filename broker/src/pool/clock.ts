import type { Clock } from "./types.ts";

/** `setTimeout` fires at once when given more than this. */
const LONGEST_DELAY_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  setTimer(callback: () => void, delayMs: number): () => void {
    const timer = setTimeout(callback, Math.min(Math.ceil(delayMs), LONGEST_DELAY_MS));
    return () => clearTimeout(timer);
  },
  random: () => Math.random(),
};
