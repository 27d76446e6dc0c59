import type { CacheMissReason } from "broker-client/protocol";

/** Why a read went to the database. */
export interface Miss {
  readonly reason: CacheMissReason;
  /** The name of what stands in the way. */
  readonly detail?: string | undefined;
}
