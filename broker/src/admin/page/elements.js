// Everything on the page is built through `el`, so text can never become markup.

const SVG_TAGS = new Set(["svg", "path", "line", "text"]);

export function el(tag, attributes, ...children) {
  const namespace = SVG_TAGS.has(tag) ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const node = document.createElementNS(namespace, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity));
  return node;
}

// Changes only what differs, so that focus, a selection or a click survives each refresh.
export function update(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  for (const [index, next] of wanted.entries()) {
    const present = parent.childNodes[index];
    if (!present) parent.append(next);
    else if (present.cloneNode().isEqualNode(next.cloneNode())) update(present, [...next.childNodes]);
    else present.replaceWith(next);
  }
}

export function number(value) {
  if (value === null || value === undefined) return "–";
  return value.toLocaleString("en-US", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function duration(ms) {
  if (ms === null || ms === undefined) return "–";
  const units = [
    [86400000, " d"],
    [3600000, " h"],
    [60000, " min"],
    [1000, " s"],
  ];
  const [size, unit] = units.find(([size]) => ms >= size) ?? [1, " ms"];
  return number(ms / size) + unit;
}

export function badge(color, text) {
  return el("span", { class: `badge ${color}` }, text);
}

// A column is [heading, class, cell], where cell takes a row.
export function table(columns, rows, rowClass = () => "") {
  const headings = columns.map(([heading, kind]) => el("th", { class: kind }, heading));
  const cells = (row) => columns.map(([, kind, cell]) => el("td", { class: kind }, cell(row)));
  const body = rows.map((row) => el("tr", { class: rowClass(row) }, cells(row)));
  return el("table", {}, el("thead", {}, el("tr", {}, headings)), el("tbody", {}, body));
}
