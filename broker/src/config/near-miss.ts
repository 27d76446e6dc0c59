import { closest, distance } from "fastest-levenshtein";

/** Gives '; did you mean "x"?' to append to a message, or nothing when no candidate is near. */
export function didYouMean(given: string, candidates: readonly string[]): string {
  if (candidates.length === 0) return "";
  const word = given.toLowerCase();
  // Edit distance counts two swapped letters as two edits, which puts "mxa" as near to "min" as to "max".
  const nearest = candidates.find((name) => letters(name) === letters(word)) ?? closest(word, candidates);
  const near = distance(word, nearest) <= Math.max(2, word.length / 3);
  const match = near ? nearest : candidates.find((name) => word.split(/[_-]/).includes(name));
  return match === undefined ? "" : `; did you mean "${match}"?`;
}

function letters(word: string): string {
  return [...word].sort().join("");
}
