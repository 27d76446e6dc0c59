/** Upper bounds. One more bucket takes everything above the last. */
export const BOUNDS_MS: readonly number[] = [
  0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000,
];

export class Histogram {
  /** Not cumulative. */
  readonly buckets = new Float64Array(BOUNDS_MS.length + 1);
  sumMs = 0;
  count = 0;

  /** On the hot path. Most values are small, so a scan from the front beats a binary search. */
  observe(ms: number): void {
    let index = 0;
    while (index < BOUNDS_MS.length && ms > BOUNDS_MS[index]) index++;
    this.buckets[index]++;
    this.sumMs += ms;
    this.count++;
  }

  add(other: Histogram, sign: 1 | -1 = 1): this {
    for (let index = 0; index < this.buckets.length; index++) {
      this.buckets[index] += sign * other.buckets[index];
    }
    this.sumMs += sign * other.sumMs;
    this.count += sign * other.count;
    return this;
  }

  /** Interpolates within a bucket, as Prometheus does. Null when nothing was observed. */
  quantileMs(fraction: number): number | null {
    if (this.count === 0) return null;
    let rank = fraction * this.count;
    let lower = 0;
    for (const [index, upper] of BOUNDS_MS.entries()) {
      if (rank <= this.buckets[index]) return lower + ((upper - lower) * rank) / this.buckets[index];
      rank -= this.buckets[index];
      lower = upper;
    }
    return lower;
  }
}
