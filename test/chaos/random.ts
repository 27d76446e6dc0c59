import { createHash } from "node:crypto";

/** Each name has its own sequence, so one actor's choices do not depend on how fast the others run. */
export function randomFor(seed, name) {
  let drawn = 0;
  const fraction = () =>
    createHash("sha256").update(`${seed}/${name}/${drawn++}`).digest().readUInt32BE() / 2 ** 32;
  const below = (limit) => Math.floor(fraction() * limit);
  return {
    below,
    chance: (probability) => fraction() < probability,
    shuffled: (items) =>
      items
        .map((item) => ({ item, rank: fraction() }))
        .sort((a, b) => a.rank - b.rank)
        .map(({ item }) => item),
  };
}
