/** Postgres's seed for partitions, as two halves. */
const SEED_HIGH = 0x7a5b2236;
const SEED_LOW = 0x7996dcfd;
const INITIAL_STATE = 0x9e3779b9 + 3923095;
/** What Postgres adds as it combines the hashes of a key's columns, even when there is one. */
const COLUMN_OFFSET = 0x49a0f4dd15e5a8e3n;
const BLOCK_BYTES = 12;
/** The rotations of Bob Jenkins's lookup3, on which Postgres's hash is built. */
const MIX = [4, 6, 8, 16, 19, 4];
const FINISH = [14, 11, 25, 16, 4, 14, 24];

/**
 * The remainder that PARTITION BY HASH gives a key of one column, on a little-endian server. Text and
 * uuid are hashed as their bytes.
 */
export function partitionOf(key: bigint | Buffer, modulus: number): number {
  const hash = hashBytes(typeof key === "bigint" ? folded(key) : key);
  return Number(BigInt.asUintN(64, hash + COLUMN_OFFSET) % BigInt(modulus));
}

/** Into four bytes, in such a way that a bigint hashes like the same smallint or integer. */
function folded(key: bigint): Buffer {
  const high = key >> 32n;
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(Number(BigInt.asUintN(32, key ^ (key < 0n ? ~high : high))));
  return bytes;
}

function hashBytes(bytes: Buffer): bigint {
  const state = new Uint32Array(3).fill(INITIAL_STATE + bytes.length);
  state[0] += SEED_HIGH;
  state[1] += SEED_LOW;
  mix(state);
  const tailAt = bytes.length - (bytes.length % BLOCK_BYTES);
  for (let at = 0; at < tailAt; at += BLOCK_BYTES) {
    for (let word = 0; word < 3; word++) state[word] += bytes.readUInt32LE(at + 4 * word);
    mix(state);
  }
  for (let i = 0; tailAt + i < bytes.length; i++) {
    // The tail leaves the lowest byte of the third word alone.
    const place = i < 8 ? i : i + 1;
    state[place >> 2] += bytes[tailAt + i] << (8 * (place % 4));
  }
  finish(state);
  return (BigInt(state[1]) << 32n) | BigInt(state[2]);
}

function mix(state: Uint32Array): void {
  for (let round = 0; round < MIX.length; round++) {
    const [word, next, previous] = [round % 3, (round + 1) % 3, (round + 2) % 3];
    state[word] = (state[word] - state[previous]) ^ rotated(state[previous], MIX[round]);
    state[previous] += state[next];
  }
}

function finish(state: Uint32Array): void {
  for (let round = 0; round < FINISH.length; round++) {
    const [word, previous] = [(round + 2) % 3, (round + 1) % 3];
    state[word] = (state[word] ^ state[previous]) - rotated(state[previous], FINISH[round]);
  }
}

function rotated(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}
