const TICK_MS = 1000;
/** Fewer than the seconds that the admin commands wait. */
const MAX_SILENT_TICKS = 7;

/**
 * Calls `onSilent` once a ping has gone unanswered for too long. It counts ticks and not time, so that a
 * pause of this process is not held against the other. Returns the function that stops it.
 */
export function startWatchdog(ping: () => Promise<unknown>, onSilent: () => void): () => void {
  let silentTicks = 0;
  const answered = (): void => {
    silentTicks = 0;
  };
  const timer = setInterval(() => {
    if (silentTicks === 0) ping().then(answered, () => {});
    if (silentTicks++ < MAX_SILENT_TICKS) return;
    clearInterval(timer);
    onSilent();
  }, TICK_MS).unref();
  return () => clearInterval(timer);
}
