import type { Claim } from "./protocol.ts";

/**
 * Gives each claim its part of `limit`. The claims come most urgent first. `absent` is the number of
 * workers that have made none, for whom a part of the surplus is left.
 */
export function divide(limit: number, claims: readonly Claim[], absent: number): number[] {
  const parts = claims.map(({ stuck }) => stuck);
  let room = limit - parts.reduce((total, part) => total + part, 0);
  if (room < 0) return parts.map((part) => Math.max(0, part + room));

  // Whoever has work needs one unit that turns over, however many of its own are stuck.
  for (const [index, { need, stuck }] of claims.entries()) {
    if (need <= stuck) continue;
    // With none left, those who are less urgent give up the next one that they release.
    if (room === 0) return parts.map((part, other) => (other > index ? Math.max(0, part - 1) : part));
    parts[index]++;
    room--;
  }

  room = level(parts, room, (index) => claims[index].peak);
  // What is open stays where it is, unless there is a need for it elsewhere.
  room = level(parts, room, (index) => Math.min(claims[index].keep, claims[index].used));
  room = level(parts, room, (index) => claims[index].keep);
  const surplus = new Array<number>(claims.length + absent).fill(0);
  level(surplus, room, () => Infinity);
  return parts.map((part, index) => part + surplus[index]);
}

/** Raises the smallest parts first, each up to its bound. Returns the room that is left. */
function level(parts: number[], room: number, boundOf: (index: number) => number): number {
  while (room > 0) {
    const hungry = [...parts.keys()].filter((index) => parts[index] < boundOf(index));
    if (hungry.length === 0) break;
    const lowest = Math.min(...hungry.map((index) => parts[index]));
    const rising = hungry.filter((index) => parts[index] === lowest);
    const next = Math.min(...hungry.map((index) => (parts[index] > lowest ? parts[index] : boundOf(index))));
    const step = Math.max(1, Math.min(next - lowest, Math.floor(room / rising.length)));
    for (const index of rising.slice(0, room)) {
      parts[index] += step;
      room -= step;
    }
  }
  return room;
}
