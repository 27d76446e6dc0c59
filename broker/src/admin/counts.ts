/** A copy of an object's public counters, which can cross between processes. */
export type Counts = number | Float64Array | Map<string, Counts> | { [name: string]: Counts };

/**
 * Gives what the counters in `record` have counted, and sets them to zero. Undefined when that is nothing.
 * It goes by shape, so that a new counter needs no code here: every public number counts, at any depth.
 */
export function takeCounts(record: object): Counts | undefined {
  if (record instanceof Float64Array) {
    const copy = record.some((count) => count !== 0) ? record.slice() : undefined;
    record.fill(0);
    return copy;
  }
  if (Array.isArray(record)) return undefined;
  const taken: [string, Counts][] = [];
  for (const [name, value] of entriesOf(record)) {
    const counts = typeof value === "object" && value ? takeCounts(value) : value;
    if (!counts || (typeof counts !== "number" && typeof counts !== "object")) continue;
    taken.push([name, counts as Counts]);
    if (typeof value === "number") put(record, name, 0);
  }
  if (taken.length === 0) return undefined;
  return record instanceof Map ? new Map(taken) : Object.fromEntries(taken);
}

/** Adds what `takeCounts` gave to a record of the same class. */
export function addCounts(record: object, counts: Counts | undefined): void {
  for (const [name, value] of entriesOf((counts ?? {}) as object)) {
    const own = record instanceof Map ? record.get(name) : Reflect.get(record, name);
    if (typeof value === "number") put(record, name, (own ?? 0) + value);
    else if (own) addCounts(own, value as Counts);
    else put(record, name, value);
  }
}

function entriesOf(record: object): [string, unknown][] {
  return record instanceof Map ? [...record] : Object.entries(record);
}

function put(record: object, name: string, value: unknown): void {
  if (record instanceof Map) record.set(name, value);
  else Reflect.set(record, name, value);
}
