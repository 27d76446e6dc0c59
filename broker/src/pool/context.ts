import type { Alarm } from "./alarm.ts";
import type { Clock, Factory, PoolEvents, PoolOptions } from "./types.ts";

/** What the parts of one pool have in common. */
export interface PoolContext<R> {
  readonly factory: Factory<R>;
  readonly clock: Clock;
  readonly events: PoolEvents;
  readonly upkeep: Alarm;
  options: PoolOptions;
  /** Has the pool act on a change: serve waiters, open, close. */
  settle(now: number): void;
}
