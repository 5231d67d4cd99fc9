// Everything on the page is built here, from nodes and text. No string is ever parsed as markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Changes only what differs, so that a refresh never takes away focus, a selection or a click. */
export function show(id, ...children) {
  const target = document.getElementById(id);
  update(target, filled(target.cloneNode(), {}, children));
}

function update(old, fresh) {
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const wanted = [...fresh.childNodes];
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
  wanted.forEach((node, i) => {
    const present = old.childNodes[i];
    if (!present) old.append(node);
    else if (node instanceof Element && node.nodeName === present.nodeName) update(present, node);
    else if (!node.isEqualNode(present)) present.replaceWith(node);
  });
}

export function number(value, digits = 5) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e9)) return Number(value.toPrecision(digits)).toExponential();
  return value.toLocaleString("en", size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

/** A time as the API gives it: RFC 3339 in UTC, or a step number. */
export function moment(time) {
  return typeof time === "number" ? `step ${time}` : `${time.slice(0, 19).replace("T", " ")} UTC`;
}
