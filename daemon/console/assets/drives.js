// A tile for each drive, with its actions.
import { act, complain } from "./api.js";
import { badge, bar, byId, h, show } from "./dom.js";
import * as format from "./format.js";

export function drives(status) {
  const up = status.drives.filter((drive) => drive.up).length;
  return h("section",
    h("div.spread", h("h2", "Drives"), h("p.muted", `${up} of ${status.drives.length} up · parity ${status.parity}`)),
    h("ul.row.drives", status.drives.map((drive) => tile(drive, status))),
    status.shortages.map((short) => h("p.warn.name", `The class ${short.class} has ${short.drives} of ${format.plural(short.expected, "drive")}, without ${short.path}.`)),
    status.unfit_spares.map((spare) => h("p.warn.name", `The spare ${spare.path} won't be used: ${spare.reason}.`)));
}

function tile(drive, { spares, grid }) {
  const hardware = drive.hardware ?? {};
  const failing = hardware.health === "failing";
  const tone = !drive.up ? "bad" : drive.state !== "online" || failing || drive.slow || hardware.warning ? "warn" : "good";
  const trouble = failing ? "failing" : drive.slow && "slow";
  const node = grid ? drive.path.slice(0, drive.path.indexOf(":") + 1) : "";
  const name = node + drive.path.split("/").at(-1);
  const locate = () => act("drives/locate", { drive: drive.id, off: hardware.locating }).catch(complain);
  return h(`li.card.drive.${tone}`, { "data-key": drive.id },
    h("div.spread", h("h3.name", { title: drive.path }, name), badge(tone, trouble && drive.state === "online" ? trouble : drive.state)),
    h("p.muted", `${drive.id.slice(0, 8)} · ${drive.class}`),
    bar(`Space used on ${name}`, drive.used_bytes, drive.size_bytes),
    h("p", `${format.bytes(drive.used_bytes)} of ${format.bytes(drive.size_bytes)}`),
    h("p.muted.name", [hardware.model, hardware.serial].filter(Boolean).join(" · ")),
    h("p.muted", { title: hardware.reason }, readings(hardware)),
    drive.errors > 0 && h("p.warn", format.plural(drive.errors, "error")),
    drive.reason && h(`p.name.${tone}`, drive.reason),
    failing && h("p.warn", `Predicts its failure: ${hardware.reason}`),
    hardware.warning && h("p.warn", `Warning: ${hardware.warning}`),
    drive.slow && h("p.warn", `Takes ${format.seconds(drive.slow.latency_seconds)} over a request, and its peers ${format.seconds(drive.slow.peers_seconds)}`),
    h("div.actions",
      h("button", {
        onclick: locate, disabled: !hardware.slot, "aria-label": `Locate ${name}`, "aria-pressed": String(Boolean(hardware.locating)),
        title: hardware.slot ? `Slot ${hardware.slot}` : "This drive is in no enclosure with lights",
      }, hardware.locating ? "Light off" : "Locate"),
      h("button", { onclick: () => askForReplacement(drive, spares, node), disabled: drive.state === "away", "aria-label": `Replace ${name}` }, "Replace")));
}

function readings(hardware) {
  return [
    hardware.health !== "good" && hardware.health !== "failing" && "No health data",
    hardware.celsius != null && `${hardware.celsius} °C`,
    hardware.wear_percent != null && `${hardware.wear_percent}% worn`,
    hardware.media_errors > 0 && format.plural(hardware.media_errors, "media error"),
  ].filter(Boolean).join(" · ");
}

// In a grid, the new path starts with the old drive's node. A plain path would be one of the node that serves this page.
function askForReplacement(drive, spares, node) {
  const dialog = byId("replace");
  byId("replace-title").textContent = `Replace ${drive.path}`;
  byId("replace-error").textContent = "";
  byId("replace-path").value = node;
  show(byId("spares"), spares.map((path) => h("option", { value: path })));
  byId("replace-cancel").onclick = () => dialog.close();
  dialog.querySelector("form").onsubmit = (event) => {
    event.preventDefault();
    act("drives/replace", { drive: drive.id, path: byId("replace-path").value.trim() })
      .then(() => dialog.close(), (error) => (byId("replace-error").textContent = error.message));
  };
  dialog.showModal();
}
