// Signing in, the choice of page and theme, and the refresh.
import { Refused, call, session } from "./api.js";
import { Folder, bucketsPage } from "./buckets.js";
import { byId, show } from "./dom.js";
import { healths, overview } from "./overview.js";

const refreshInterval = 2000;
const main = document.querySelector("main");

let reports = null;
let folder = null;
let timer;

const place = () => new URLSearchParams(location.hash.slice(1));

function render() {
  const browsing = place().get("page") === "buckets";
  byId("sign-in").hidden = Boolean(session.token);
  document.querySelector("nav").hidden = byId("sign-out").hidden = !session.token;
  byId("to-overview").ariaCurrent = browsing ? null : "page";
  byId("to-buckets").ariaCurrent = browsing ? "page" : null;
  document.title = reports ? `${healths[reports.status.health].title} · Basalt` : "Basalt";
  show(main, reports && (folder?.render() ?? (browsing && reports.tenants ? bucketsPage(reports.tenants) : overview(reports))));
}

function navigate() {
  const bucket = place().get("bucket");
  folder = bucket && session.token ? new Folder(bucket, place().get("prefix") ?? "", render) : null;
  render();
}

async function refresh() {
  const token = session.token;
  if (!token) return;
  try {
    const [status, rates, events] = await Promise.all(["status", "rates", "events"].map((route) => call(route)));
    const tenants = status.health === "unavailable" ? null : await call("tenants"); // only a grid's head knows them
    if (token !== session.token) return;
    reports = { status, rates, tenants, events };
    showTrouble(null);
  } catch (error) {
    if (token !== session.token) return;
    if (error instanceof Refused) return signOut("The daemon refused this token.");
    showTrouble(error);
  }
  render();
  clearTimeout(timer);
  if (!document.hidden) timer = setTimeout(refresh, refreshInterval);
}

// showTrouble dims what is shown, so that an old "Healthy" is not taken for news.
function showTrouble(error) {
  byId("trouble").hidden = !error;
  byId("trouble").textContent = error ? `No current figures: ${error.message}.` : "";
  main.classList.toggle("stale", Boolean(error));
}

function signOut(reason) {
  session.token = reports = null;
  byId("token-error").textContent = reason;
  byId("replace").close();
  showTrouble(null);
  navigate();
  byId("token").focus();
}

function useTheme(theme) {
  const dark = theme ? theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  if (theme) document.documentElement.dataset.theme = theme;
  byId("theme").textContent = dark ? "Light theme" : "Dark theme";
  byId("theme").onclick = () => useTheme((localStorage.theme = dark ? "light" : "dark"));
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  session.token = byId("token").value.trim();
  byId("token").value = "";
  navigate();
  refresh();
};
byId("sign-out").onclick = () => signOut("");
addEventListener("hashchange", navigate);
addEventListener("changed", refresh);
document.addEventListener("visibilitychange", refresh);

useTheme(localStorage.theme);
if (session.token) {
  navigate();
  refresh();
} else {
  signOut("");
}
