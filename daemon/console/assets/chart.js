// The charts of S3 traffic.
import { h } from "./dom.js";
import * as format from "./format.js";

const width = 600;
const height = 100;
const shortestSpan = 30_000;

export function charts(samples) {
  const perSecond = (value) => `${format.bytes(value)}/s`;
  // A moment without requests has no latency, which is not a latency of zero.
  const latency = (field) => (sample) => (sample.requests_per_second > 0 ? sample[field] : null);
  return h("div.row",
    chart("Operations", samples, format.rate, decimalCeiling, [
      { label: "requests", tone: "first", read: (sample) => sample.requests_per_second },
      { label: "errors", tone: "bad", read: (sample) => sample.errors_per_second },
    ]),
    chart("Throughput", samples, perSecond, binaryCeiling, [
      { label: "in", tone: "first", read: (sample) => sample.received_bytes_per_second },
      { label: "out", tone: "second", read: (sample) => sample.sent_bytes_per_second },
    ]),
    chart("Latency", samples, format.seconds, decimalCeiling, [
      { label: "median", tone: "first", read: latency("median_seconds") },
      { label: "p99", tone: "second", read: latency("p99_seconds") },
    ]));
}

function decimalCeiling(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return power * [1, 2, 5, 10].find((step) => step * power >= value);
}

const binaryCeiling = (value) => 2 ** Math.ceil(Math.log2(Math.max(1024, value)));

function chart(title, samples, unit, ceiling, lines) {
  const top = ceiling(Math.max(0, ...lines.flatMap((line) => samples.map(line.read))));
  const end = new Date(samples.at(-1)?.time ?? 0);
  const span = Math.max(shortestSpan, end - new Date(samples[0]?.time ?? 0));
  const place = (sample, value) => [width * (1 - (end - new Date(sample.time)) / span), height * (1 - value / top)];
  const latest = (line) => {
    const value = samples.length > 0 ? line.read(samples.at(-1)) : null;
    return value === null ? "–" : unit(value);
  };
  const frame = { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": `${title}, last ${format.span(span)}` };
  return h("section.card.chart",
    h("h2", title),
    h("ul.legend", lines.map((line) => h(`li.${line.tone}`, h("b", latest(line)), " ", h("span.muted", line.label)))),
    h("p.axis", unit(top)),
    h("svg.plot", frame,
      h("path.grid", { d: [0, height / 2, height].map((y) => `M0,${y}H${width}`).join("") }),
      lines.filter((line, index) => index === 0 || samples.some(line.read)).reverse().map((line) => trace(line, samples, place))),
    h("p.axis.spread", h("span", `${format.span(span)} ago`), h("span", "now")));
}

// trace draws a line, with a gap wherever it has no value.
function trace(line, samples, place) {
  const runs = [[]];
  for (const sample of samples) {
    const value = line.read(sample);
    value === null ? runs.push([]) : runs.at(-1).push(place(sample, value).map((n) => n.toFixed(1)));
  }
  const drawn = runs.filter((run) => run.length > 0);
  const stroke = (run) => `M${run[0]}L${run.join("L")}`;
  return [
    h(`path.area.${line.tone}`, { d: drawn.map((run) => `${stroke(run)}V${height}H${run[0][0]}Z`).join("") }),
    h(`path.line.${line.tone}`, { d: drawn.map(stroke).join("") }),
  ];
}
