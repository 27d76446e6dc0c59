/** What a user of a limit that several processes share has of it, and wants. */
export interface Demand {
  /** What it occupies, idle or not. */
  readonly used: number;
  /** The part of that which will not come free soon, and so is of no help to its waiters. */
  readonly stuck: number;
  /** What it would have at work if there were no limit. */
  readonly need: number;
  /** What it would like to have ready when nobody else has a need. */
  readonly keep: number;
  /** When its oldest waiter asked. Infinity without one. */
  readonly waitingSince: number;
  /** The part of `used` that is neither opening nor closing. */
  readonly open?: number;
  /** It has waiters and no resource, because the server is full. */
  readonly shutOut?: boolean;
}

/** What has become of a resource in another process. */
export type Change = "opened" | "closed";

export interface QuotaUser {
  demand(now: number): Demand;
  /** How much it may use from now on. It starts with nothing. */
  allow(allowance: number): void;
}

/** One user's part of a limit that several processes share. */
export interface Quota {
  /** For all users together. */
  setLimit(limit: number): void;
  /** The demand may have changed. Cheap enough to call for every request. `short` asks for haste. */
  touch(short: boolean): void;
  close(): void;
}

/** `name` says which limit is meant. */
export type OpenQuota = (name: string, user: QuotaUser) => Quota;
