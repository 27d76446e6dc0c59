// A tenant's history as four plots.
import { duration, el, number } from "./elements.js";

const BOX = { width: 280, height: 140, left: 42, right: 276, top: 8, bottom: 122 };
const IDLE = { inUse: 0, waiting: 0, requestsPerSecond: 0, errorsPerSecond: 0 };
const IDLE_GAP_MS = 2500;

// The broker keeps no samples of idle seconds. They are drawn as zero, and as a gap in the latencies.
function withIdleTime(samples, fromMs, nowMs) {
  const points = [];
  let lastMs = fromMs;
  for (const sample of [...samples.filter(({ atMs }) => atMs >= fromMs), { atMs: nowMs }]) {
    if (sample.atMs - lastMs > IDLE_GAP_MS) {
      points.push({ ...IDLE, atMs: lastMs + 1000 }, { ...IDLE, atMs: sample.atMs - 1000 });
    }
    points.push(sample);
    lastMs = sample.atMs;
  }
  return points.slice(0, -1);
}

function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value));
  return magnitude * [1, 2, 4, 6, 8, 10].find((step) => step * magnitude >= value);
}

function plot({ title, lines, format, atLeast = 2 }, points, nowMs, spanMs) {
  const { width, height, left, right, top, bottom } = BOX;
  const highest = roundUp(Math.max(atLeast, ...lines.flatMap(({ key }) => points.map((at) => at[key] ?? 0))));
  const x = ({ atMs }) => Math.min(right, right - ((nowMs - atMs) / spanMs) * (right - left)).toFixed(1);
  const y = (value) => (bottom - (value / highest) * (bottom - top)).toFixed(1);

  const grid = [0, highest / 2, highest].map((value) => [
    el("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    el("text", { x: left - 5, y: y(value), dy: 3, "text-anchor": "end" }, format(value)),
  ]);
  const traces = lines.map(({ key, color, filled }) => {
    const known = (point) => typeof point?.[key] === "number";
    const steps = points.map((point, index) => {
      if (!known(point)) return "";
      return `${(known(points[index - 1]) ? "L" : "M") + x(point)} ${y(point[key])}h0`;
    });
    const trace = el("path", { class: `trace ${color}`, d: steps.join("") });
    if (!filled || points.length === 0) return trace;
    const outline = `${steps.join("")}V${bottom}H${x(points[0])}Z`;
    return [el("path", { class: `area ${color}`, d: outline }), trace];
  });
  const legend = lines.map(({ key, label, color }) =>
    el("span", { class: color }, `${label} ${format(points.at(-1)?.[key])}`),
  );
  return el(
    "section",
    { class: "card" },
    el("h3", {}, title),
    el("div", { class: "legend" }, legend),
    el(
      "svg",
      { viewBox: [0, 0, width, height].join(" "), role: "img", "aria-label": title },
      grid,
      traces,
      el("text", { x: left, y: height - 3 }, `${duration(spanMs)} ago`),
      el("text", { x: right, y: height - 3, "text-anchor": "end" }, "now"),
    ),
  );
}

export function plots(samples, nowMs, maxBackends) {
  const knownMs = nowMs - (samples[0]?.atMs ?? nowMs);
  const spanMs = [30000, 60000, 120000].find((span) => span >= knownMs) ?? 300000;
  const points = withIdleTime(samples, nowMs - spanMs, nowMs);
  const kinds = [
    {
      title: "Backends",
      format: number,
      atLeast: Math.max(2, maxBackends),
      lines: [{ key: "inUse", label: "in use", color: "blue", filled: true }],
    },
    {
      title: "Queue",
      format: number,
      lines: [{ key: "waiting", label: "waiting", color: "amber", filled: true }],
    },
    {
      title: "Throughput",
      format: number,
      lines: [
        { key: "requestsPerSecond", label: "requests/s", color: "green", filled: true },
        { key: "errorsPerSecond", label: "errors/s", color: "red" },
      ],
    },
    {
      title: "Latency",
      format: duration,
      lines: [
        { key: "databaseP50Ms", label: "p50", color: "blue" },
        { key: "databaseP99Ms", label: "p99", color: "violet" },
        { key: "queueP99Ms", label: "queue p99", color: "amber" },
      ],
    },
  ];
  return el(
    "div",
    { class: "plots" },
    kinds.map((kind) => plot(kind, points, nowMs, spanMs)),
  );
}
