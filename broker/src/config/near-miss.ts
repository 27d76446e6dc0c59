import { closest, distance } from "fastest-levenshtein";

/** Gives '; did you mean "x"?' to append to a message, or nothing when no candidate is near. */
export function didYouMean(given: string, candidates: readonly string[]): string {
  if (candidates.length === 0) return "";
  const word = given.toLowerCase();
  const nearest = closest(word, candidates);
  const near = distance(word, nearest) <= Math.max(2, word.length / 3);
  const match = near ? nearest : candidates.find((name) => word.split(/[_-]/).includes(name));
  return match === undefined ? "" : `; did you mean "${match}"?`;
}
