// Draws the ring: a slice for each range, and in it a band for each copy.
const OUTER = 234;
const INNER = 108;
const BAND_MAX = 44;
const RIM = { inner: 238, outer: 246 };
const GAP_MARGIN = 3;
const LETTER_ROOM = 17;
const DENSE_RANGES = 200;

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// "c000/2" is the last quarter of the ring. Angles are in turns, clockwise from the top.
function turnsOf(range) {
  const [first, depth] = range.split("/");
  const from = parseInt(first, 16) / 0x10000;
  return [from, from + 2 ** -depth];
}

function point(radius, turn) {
  const angle = 2 * Math.PI * turn;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)].map((each) => each.toFixed(2));
}

// Each edge is two arcs, because one cannot be a whole circle.
function sector([from, to], { inner, outer }, classes) {
  const middle = (from + to) / 2;
  const arc = (radius, sweep, turn) => `A${radius},${radius} 0 0 ${sweep} ${point(radius, turn)}`;
  return shape("path", {
    class: classes,
    d: `M${point(outer, from)}${arc(outer, 1, middle)}${arc(outer, 1, to)}` +
       `L${point(inner, to)}${arc(inner, 0, middle)}${arc(inner, 0, from)}Z`,
  });
}

function drawCopy({ node, done }, [from, to], band) {
  const group = shape("g", { "data-node": node.id });
  const radius = (band.inner + band.outer) / 2;
  const [x, y] = point(radius, (from + to) / 2);

  if (done < 1) group.append(sector([from, to], band, `${node.hue} joining`));
  if (done > 0) group.append(sector([from, from + done * (to - from)], band, node.hue));
  if (Math.min(2 * Math.PI * radius * (to - from), band.outer - band.inner) >= LETTER_ROOM)
    group.append(shape("text", { x, y, class: done < 0.6 ? "pale" : "" }, node.letter));
  return group;
}

// Set in a little, or its neighbours would hide its outline.
function drawGap([from, to], { inner, outer }) {
  const margin = Math.min((to - from) / 8, GAP_MARGIN / (2 * Math.PI * outer));
  const band = { inner: inner + GAP_MARGIN, outer: outer - GAP_MARGIN };
  return sector([from + margin, to - margin], band, "missing");
}

function describe(chain) {
  const copies = chain.copies.map(({ node, done }) =>
    `${node.letter}  ${node.name}${done < 1 ? " (being copied)" : ""}`);
  return [`${chain.range}: ${chain.state}`, ...copies].join("\n");
}

function drawChain(chain, bands) {
  const turns = turnsOf(chain.range);
  const group = shape("g", { class: "range" }, shape("title", {}, describe(chain)));

  for (let i = chain.copies.length; i < chain.wanted; i++)
    group.append(drawGap(turns, bands[i]));
  group.append(...chain.copies.map((copy, i) => drawCopy(copy, turns, bands[i])));
  if (chain.state !== "ok") group.append(sector(turns, RIM, `rim ${chain.state}`));
  return group;
}

export function drawRing(svg, chains, state, captions) {
  const count = chains.reduce((most, each) => Math.max(most, each.copies.length, each.wanted), 1);
  const width = Math.min(BAND_MAX, (OUTER - INNER) / count);
  const bands = Array.from({ length: count },
    (_, i) => ({ outer: OUTER - i * width, inner: OUTER - (i + 1) * width }));

  svg.classList.toggle("dense", chains.length > DENSE_RANGES);
  svg.replaceChildren(
    shape("text", { y: -22, class: `verdict ${state}` }, state),
    ...captions.map((line, i) => shape("text", { y: 8 + 19 * i, class: "caption" }, line)));
  for (const chain of chains) svg.append(drawChain(chain, bands));
}

// Dims the copies of every other node; with no id, none.
export function highlightNode(svg, id) {
  for (const copy of svg.querySelectorAll("[data-node]"))
    copy.classList.toggle("dim", id !== undefined && copy.dataset.node !== id);
}
