// In a file without imports, bundlers inline these, which keeps the client within its size.

/** How long a reply that knows better, such as the broker's TIMEOUT, gets to arrive before we give up. */
export const GRACE_MS = 250;

/** Timers overflow at 2^31 ms. A timeout this long is no timeout. */
export const LONGEST_TIMEOUT_MS = 2e9;

/** Without a deadline, a longer Retry-After is the caller's to wait out. */
export const LONGEST_WAIT_MS = 30_000;

/** Well within the broker's limit on the statements of one request. */
export const MAX_BATCH = 100;

export const ROLLBACK_TIMEOUT_MS = 2000;
