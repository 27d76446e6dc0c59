const MAX_LABELS = 64;
const OTHER = "other";

/** Counts by a label whose values a caller may choose. Those that come after the first few count as "other". */
export class Tally {
  readonly counts = new Map<string, number>();
  total = 0;

  /** `reserved` is for labels from a fixed list of our own, which a caller must not be able to crowd out. */
  add(label: string, reserved = false): void {
    const kept = reserved || this.counts.size < MAX_LABELS || this.counts.has(label) ? label : OTHER;
    this.counts.set(kept, (this.counts.get(kept) ?? 0) + 1);
    this.total++;
  }
}
