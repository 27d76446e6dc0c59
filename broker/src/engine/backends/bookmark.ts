/**
 * A position in the write-ahead log as 16 hex digits, so that positions order as strings do. A shard adds
 * "-" and its number. A caller that has the bookmarks of several shards sends them as a list, joined by dots.
 */
export const BOOKMARK = /^\.?[\dA-F]{16}(?:-\d{1,4})?(?:\.[\dA-F]{16}(?:-\d{1,4})?){0,1024}$/;
const POSITION_DIGITS = 16;

/** The insert position is past every commit so far, also with synchronous_commit off. */
export const CURRENT_POSITION = "select pg_catalog.pg_current_wal_insert_lsn()";

/** For a server that does not tell its position. No replica reaches it, so the reads go to the primary. */
export const BEYOND_ANY_REPLICA = "FFFFFFFFFFFFFFFF";

export function bookmarkOf(lsn: string): string {
  const [high, low] = lsn.split("/");
  return high.padStart(8, "0") + low.padStart(8, "0");
}

export function withShard(position: string, shard: number | undefined): string {
  return shard === undefined ? position : `${position}-${shard}`;
}

/**
 * The position that a replica of this shard must have reached. A list without the shard says that its caller
 * has not written there. A lone bookmark of another shard says nothing, and may have displaced the right one.
 */
export function positionOn(shard: number | undefined, bookmark: string): string | undefined {
  const entries = bookmark.split(".");
  const own = entries.filter((entry) => entry && entry === withShard(entry.slice(0, POSITION_DIGITS), shard));
  if (own.length === 0) return entries.length > 1 ? undefined : BEYOND_ANY_REPLICA;
  return own.sort()[own.length - 1].slice(0, POSITION_DIGITS);
}

export function lsnOf(bookmark: string): string {
  return `${bookmark.slice(0, 8)}/${bookmark.slice(8)}`;
}
