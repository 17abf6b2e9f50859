// Numbers and times as people read them.

const digits = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 3 });

// nearlyFull is the share of a pool, a class or a quota beyond which the daemon advises the admin.
export const nearlyFull = 0.85;

export const count = (value) => value.toLocaleString();

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const percent = (part, whole) => `${Math.floor((100 * part) / Math.max(1, whole))}%`;

export const rate = (value) => `${digits.format(value)}/s`;

export function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  for (; value >= 1024; value /= 1024) units.shift();
  return `${value >= 100 ? Math.round(value) : digits.format(value)}\u00a0${units[0]}`;
}

export const seconds = (value) => (value >= 1 ? `${digits.format(value)} s` : `${digits.format(value * 1000)} ms`);

export function span(milliseconds) {
  const elapsed = Math.max(0, milliseconds / 1000);
  const [unit, length] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, length]) => elapsed >= 2 * length) ?? ["second", 1];
  return plural(Math.floor(elapsed / length), unit);
}

export const since = (time) => span(Date.now() - new Date(time));

export const moment = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

export const clock = (time) => new Date(time).toLocaleTimeString(undefined, { hourCycle: "h23" });

// visible spells out the characters of a name that would be unseen or would reorder it.
export const visible = (name) => name.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
