export function percentile(sorted, fraction) {
  const position = (sorted.length - 1) * fraction;
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

export function latencyFigures(latenciesMs) {
  const sorted = Float64Array.from(latenciesMs).sort();
  return { count: sorted.length, p50Ms: percentile(sorted, 0.5), p99Ms: percentile(sorted, 0.99) };
}

/** Milliseconds on a clock that every process of the machine shares. */
export const sharedNowMs = () => Number(process.hrtime.bigint()) / 1e6;
