// Elements are built here and nowhere else. Text only ever becomes a text node, never markup.

const drawn = new Set(["svg", "path", "rect"]);
const handlers = ["onclick"];

// h makes an element. The tag may carry classes, as in "p.muted". A child that is false or null is left out.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = drawn.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const name of classes.filter(Boolean)) element.classList.add(name);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (handlers.includes(name)) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

function present(children) {
  return children.flat(Infinity).filter((child) => child !== false && child != null && child !== "");
}

// show makes parent's children equal to those given, and keeps the nodes that it can, so that a
// refresh takes neither the focus, a selection nor a scroll position. A node with another data-key
// is never reused: a focused button must not come to stand for another drive.
export function show(parent, ...children) {
  const wanted = present(children);
  wanted.forEach((next, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName || old.dataset?.key !== next.dataset?.key) old.replaceWith(next);
    else if (old.nodeType !== Node.TEXT_NODE) update(old, next);
    else if (old.data !== next.data) old.data = next.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, next) {
  for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name of handlers) old[name] = next[name];
  show(old, [...next.childNodes]);
}

export const byId = (id) => document.getElementById(id);

export const card = (title, ...children) => h("section.card", h("h2", title), children);

export const badge = (tone, text) => h(`span.badge.${tone}`, text);

export function bar(label, part, whole, tone = "") {
  const percent = Math.min(100, (100 * part) / Math.max(1, whole));
  const role = { role: "meter", "aria-label": label, "aria-valuenow": Math.round(percent) };
  return h(`svg.bar.${tone}`, role, h("rect", { width: `${percent}%`, height: "100%", rx: 3 }));
}
