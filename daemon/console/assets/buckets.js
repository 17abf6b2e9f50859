// Tenants' usage, and the browser of a bucket's folders and versions.
import { call, complain } from "./api.js";
import { badge, bar, h } from "./dom.js";
import * as format from "./format.js";

const link = (place, text) => h("a.name", { href: `#${new URLSearchParams({ page: "buckets", ...place })}` }, format.visible(text));

const heading = (...columns) => h("thead", h("tr", columns.map(([text, classes = ""]) => h(`th.${classes}`, { scope: "col" }, text))));

// quota shows how much of its quota a tenant or a bucket has used, if it has one.
function quota({ name, quota_bytes: limit, quota_used_bytes: used }) {
  const tone = used > format.nearlyFull * limit ? "warn" : "";
  return limit > 0 && [" ", badge(tone, `${format.percent(used, limit)} of ${format.bytes(limit)}`), bar(`Quota used by ${name}`, used, limit, tone)];
}

export function tenantTable(tenants) {
  if (tenants.length === 0) return h("p.muted", "No tenant is configured.");
  const usage = ({ objects, bytes }) => [h("td.number", format.count(objects)), h("td.number", format.bytes(bytes))];
  return h("table", heading(["Name"], ["Objects", "number"], ["Size", "number"]), tenants.map((tenant) => h("tbody",
    h("tr.tenant",
      h("td", h("span.name", tenant.name), quota(tenant)),
      usage(tenant)),
    tenant.buckets.map((bucket) => h("tr.bucket",
      h("td", link({ bucket: bucket.name }, bucket.name), " ", bucket.versioned && badge("", "versioned"), quota(bucket)),
      usage(bucket))))));
}

export const bucketsPage = (tenants) => h("section.card", h("h1.path", "Buckets"), tenantTable(tenants));

// Folder is one folder of a bucket, as far as it has been read.
export class Folder {
  folders = [];
  versions = [];
  state = "loading";

  constructor(bucket, prefix, changed) {
    Object.assign(this, { bucket, prefix, changed });
    this.load();
  }

  async load() {
    this.state = "loading";
    try {
      const page = await call("versions", { bucket: this.bucket, prefix: this.prefix, after: this.next });
      this.folders.push(...page.folders);
      this.versions.push(...page.versions);
      Object.assign(this, { next: page.next, state: "read", error: null });
    } catch (error) {
      Object.assign(this, { state: "failed", error });
    }
    this.changed();
  }

  render() {
    const empty = this.folders.length + this.versions.length === 0;
    return h("section.card",
      h("h1.path", this.path()),
      !empty && h("table",
        heading(["Name"], ["Version", "wide"], ["Modified", "wide"], ["Size", "number"], [""]),
        h("tbody", this.folders.map((prefix) => h("tr",
          h("td", { colspan: 5 }, link({ bucket: this.bucket, prefix }, prefix.slice(this.prefix.length)))))),
        h("tbody", this.versions.map((version) => this.row(version)))),
      empty && !this.error && h("p.muted", this.state === "loading" ? "Reading…" : "There is nothing here."),
      this.error && h("p.bad.name", { role: "alert" }, this.error.message),
      this.next && h("button.more", { onclick: () => this.state !== "loading" && this.load() }, "Show more"));
  }

  path() {
    let prefix = "";
    const steps = (this.prefix.match(/[^/]*\//g) ?? []).map((step) => link({ bucket: this.bucket, prefix: (prefix += step) }, step));
    return [link({}, "Buckets"), h("span.muted", " › "), link({ bucket: this.bucket }, `${this.bucket}/`), steps];
  }

  row(version) {
    const name = format.visible(version.key.slice(this.prefix.length)) || "(this folder)";
    const download = () => call("downloads", { bucket: this.bucket, key: version.key, version: version.version })
      .then(({ url }) => h("a", { href: `.${url}`, download: "" }).click(), complain);
    return h(version.latest ? "tr" : "tr.older",
      h("td", h("span.name", name), " ", !version.latest && badge("", "older"), version.delete_marker && badge("warn", "delete marker")),
      h("td.wide.muted", version.version === "null" ? "–" : version.version),
      h("td.wide.muted", format.moment(version.modified)),
      h("td.number", !version.delete_marker && format.bytes(version.bytes)),
      h("td.number", !version.delete_marker && h("button", { onclick: download, "aria-label": `Download ${name}` }, "Download")));
  }
}
