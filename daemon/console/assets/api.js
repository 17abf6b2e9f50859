// The admin API, and the token that opens it.
import { byId } from "./dom.js";

const patience = 30_000;

export const session = {
  get token() { return sessionStorage.getItem("token"); },
  set token(value) { value ? sessionStorage.setItem("token", value) : sessionStorage.removeItem("token"); },
};

export class Refused extends Error {}

// call gets a report, or posts a request if one is given.
export async function call(route, request) {
  // A header is bytes, and the daemon compares them with the token's UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(session.token));
  const response = await fetch(`api/v1/${route}`, {
    method: request ? "POST" : "GET",
    headers: { Authorization: `Bearer ${token}` },
    body: request && JSON.stringify(request),
    signal: AbortSignal.timeout(patience),
  }).catch(() => { throw new Error("the daemon doesn't answer"); });
  if (response.ok) return response.json();
  const { error } = await response.json().catch(() => ({ error: `the answer was ${response.status}` }));
  throw response.status === 401 ? new Refused(error) : new Error(error);
}

let fading;

export function notify(message) {
  byId("notice").textContent = message;
  clearTimeout(fading);
  fading = setTimeout(() => (byId("notice").textContent = ""), 8000);
}

// act posts an action, says what came of it, and has the page refreshed.
export async function act(route, request) {
  notify((await call(route, request)).message);
  dispatchEvent(new Event("changed"));
}

export const complain = (error) => notify(`That failed: ${error.message}`);
