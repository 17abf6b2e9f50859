// The appliance at a glance.
import { act, complain } from "./api.js";
import { tenantTable } from "./buckets.js";
import { charts } from "./chart.js";
import { badge, bar, card, h } from "./dom.js";
import { drives } from "./drives.js";
import * as format from "./format.js";

export const healths = {
  ok: { title: "Healthy", tone: "good", mark: "✓" },
  degraded: { title: "Degraded", tone: "warn", mark: "!" },
  "read-only": { title: "Read-only", tone: "bad", mark: "✕" },
  unavailable: { title: "Unavailable", tone: "bad", mark: "✕" },
};

export function overview({ status, rates, tenants, events }) {
  if (status.health === "unavailable") {
    return [banner(status), nodes(status), h("div.row", card("Machine", machine(status)), card("Recent events", log(events)))];
  }
  return [
    banner(status),
    status.grid && nodes(status),
    figures(status),
    charts(rates),
    drives(status),
    h("div.row", card("Jobs", jobs(status.jobs)), card("Endpoints", endpoints(status.endpoints)), card("Machine", machine(status))),
    h("div.row", card("Tenants and buckets", tenantTable(tenants)), card("Recent events", log(events))),
  ];
}

function banner(status) {
  const { title, tone, mark } = status.health === "ok" && status.attention ? { ...healths.degraded, title: "Needs attention" } : healths[status.health];
  const advice = status.next.split("`").map((text, index) => (index % 2 ? h("code", text) : text));
  const scrubbing = status.jobs.some((job) => job.kind === "scrub");
  return h(`section.card.banner.${tone}`,
    h("span.mark", { "aria-hidden": "true" }, mark),
    h("div", { role: "status" }, h("h1", title), h("p", advice),
      status.damaged.length > 1 && h("details", h("summary", "Damaged data"), h("div.events", status.damaged.map((name) => h("p.name", format.visible(name)))))),
    h("button", { id: "scrub", disabled: status.health === "unavailable", onclick: () => act("scrub", {}).catch(complain) }, scrubbing ? "Scrubbing…" : "Scrub now"));
}

function nodes({ grid, health }) {
  const { etcd } = grid;
  const voters = `${etcd.voters - etcd.unreachable.length} of ${format.plural(etcd.voters, etcd.external ? "endpoint" : "voter")} reachable`;
  return h("section",
    h("div.spread", h("h2", "Nodes"), h("p.muted", [health !== "unavailable" && margin(grid), `term ${grid.term}`, `etcd: ${voters}`].filter(Boolean).join(" · "))),
    h("ul.row.drives", grid.nodes.map((node) => nodeTile(node, grid))));
}

function margin(grid) {
  const drives = format.plural(grid.can_lose_drives, "drive");
  if (grid.awaits_nodes) return "Waiting for nodes";
  if (grid.can_lose_node) return `Can lose any one ${grid.nodes.some((node) => node.site) ? "site" : "node"}, or ${drives}`;
  return grid.can_lose_drives > 0 ? `Can lose ${drives}, but no node` : "Can lose nothing more";
}

function nodeTile(node, grid) {
  const { standby } = node;
  const away = node.state === "away";
  const silentVoter = !away && grid.etcd.unreachable.includes(node.name);
  const alarms = [node.machine?.power, node.machine?.temperature].filter((sensor) => ["warning", "critical"].includes(sensor?.level));
  const problems = [...node.problems, ...alarms.map((sensor) => sensor.detail)];
  const tone = away ? "bad" : node.state !== "online" || problems.length > 0 || node.config_differs.length > 0 || silentVoter ? "warn" : "good";
  return h(`li.card.drive.${tone}`, { "data-key": node.name },
    h("div.spread", h("h3.name", node.name), badge(tone, node.state === "online" ? node.role : node.state)),
    h("p.muted.name", [node.address, node.site, node.voter && "voter"].filter(Boolean).join(" · ")),
    h("p.muted.name", node.version),
    standby && !away && (standby.following ? h("p", `${format.plural(standby.lag_records, "record")} behind`) : h("p.warn", "Its index is not current")),
    node.departure?.left_bytes > 0 && h("p", `${format.bytes(node.departure.left_bytes)} left to move`),
    node.departure?.held_up && h("p.warn.name", node.departure.held_up),
    node.reason && h("p.bad.name", node.reason),
    silentVoter && h("p.warn", "Its member of etcd doesn't answer"),
    problems.map((problem) => h("p.warn.name", problem)),
    node.config_differs.length > 0 && h("p.warn.name", `Its file differs in ${node.config_differs.join(", ")}`));
}

function figures(status) {
  const scrub = status.last_scrub;
  const figure = (value, unit) => h("p.figure", value, " ", h("small", unit));
  return h("div.row.figures",
    card("Capacity",
      figure(format.bytes(status.usable_bytes), "free for objects"),
      bar("Share of the pool that is full", status.full_ratio, 1, status.full_ratio > format.nearlyFull ? "warn" : ""),
      h("p.muted", `${format.percent(status.full_ratio, 1)} full · raw: ${format.bytes(status.used_bytes)} used, ${format.bytes(status.reserved_bytes)} reserved`),
      status.classes.length > 1 && status.classes.map(({ name, full_ratio }) =>
        h(full_ratio > format.nearlyFull ? "p.warn" : "p.muted", `${name}: ${format.percent(full_ratio, 1)} full`))),
    card("Stored", figure(format.bytes(status.object_bytes)), h("p.muted", `${format.plural(status.objects, "object")}, counting every version`)),
    card("Compression",
      figure(status.compression_ratio > 0 ? `${status.compression_ratio.toFixed(2)} : 1` : "–"),
      h("p.muted", status.compression_ratio > 0 ? "Plain to stored bytes, before parity" : "No data is stored yet")),
    card("Last scrub",
      scrub ? figure(format.since(scrub.finished), "ago") : figure("Never"),
      h(scrub?.lost > 0 ? "p.bad" : "p.muted",
        scrub ? `${format.count(scrub.repaired)} repaired, ${format.count(scrub.lost)} beyond repair` : "A scrub reads and repairs everything"),
      scrub?.lost > 0 && h("details", h("summary", "Damaged objects"), h("div.events", scrub.damaged.map((name) => h("p.name", format.visible(name)))))));
}

const listOr = (empty, items) => (items.length > 0 ? h("ul.list", items) : h("p.muted", empty));

function jobs(running) {
  return listOr("Nothing is running.", running.map((job) => h("li",
    h("p.spread",
      h("b", job.kind, " ", job.paused && badge("warn", "paused")),
      h("span.muted", `${format.percent(job.done_bytes, job.total_bytes)} · ${format.bytes(Math.max(0, job.total_bytes - job.done_bytes))} left`)),
    bar(`Progress of ${job.kind}`, job.done_bytes, job.total_bytes),
    job.error && h("p.bad.name", job.error))));
}

function endpoints(all) {
  return listOr("No targets for mirroring, notifications or search are configured.", all.map((endpoint) => h("li",
    h("p.spread", h("span.name", endpoint.urn), badge(endpoint.last_error ? "bad" : "", `${format.count(endpoint.backlog)} waiting`)),
    endpoint.last_error && h("p.bad.name", endpoint.last_error))));
}

function machine(status) {
  const fact = (name, text, tone = "") => [h("dt", name), h(`dd.name.${tone}`, text)];
  const sensor = (name, { level, detail }) => fact(name, level === "absent" ? "no sensor" : detail, { absent: "muted", warning: "warn", critical: "bad" }[level]);
  return h("dl.facts",
    status.grid && fact("Node", status.grid.node),
    status.s3.map((url) => fact("S3", url)),
    status.mounts.map((mount) => (mount.mounted ? fact("Mount", mount.path) : fact("Mount", `${mount.path}: ${mount.error}`, "bad"))),
    sensor("Power", status.machine.power),
    sensor("Temperature", status.machine.temperature),
    fact("Watchdog", status.machine.watchdogs.join(", ") || "none", status.machine.watchdogs.length > 0 ? "" : "muted"),
    fact("Daemon", [status.version, status.io && `${status.io} I/O`, `up ${format.since(status.started)}`].filter(Boolean).join(" · ")));
}

function log(events) {
  const tones = { warn: "warn", error: "bad" };
  return h("ul.list.events", { tabindex: 0, "aria-label": "Recent events" }, events.map((event) => h("li",
    h("time.muted", { datetime: event.time, title: format.moment(event.time) }, format.clock(event.time)),
    badge(tones[event.level] ?? "", event.level),
    h("p.name", event.message, " ", h("span.muted", format.visible(event.detail))))));
}
