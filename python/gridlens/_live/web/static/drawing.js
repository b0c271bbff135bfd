// Elements, paths and axes. Text only ever becomes a text node.

// On a phone a chart is drawn narrower, since scaling it down would make its text too small.
export const NARROW = window.innerWidth < 500;
export const WIDTH = NARROW ? 340 : 600;
export const HEIGHT = NARROW ? 300 : 270;
const PLOT = { left: 52, right: WIDTH - 22, top: 22, bottom: HEIGHT - 34 };

export function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

export function label(x, y, text, classes = "") {
  return shape("text", { x, y, class: classes }, text);
}

// Many segments as one element, so that a large network stays quick. One of no length is a dot.
export function segments(classes, pairs) {
  const at = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;
  const move = (from, k) => (from === pairs[k - 1]?.[1] ? "" : `M${at(from)}`);
  const d = pairs.map(([from, to = from], k) => `${move(from, k)}L${at(to)}`).join("");
  return shape("path", { class: classes, d });
}

export function show(svg, parts) {
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  svg.replaceChildren(...parts);
}

export function showEmpty(svg, text) {
  show(svg, [label(WIDTH / 2, HEIGHT / 2, text)]);
}

export function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

export function extent(values) {
  const widen = ([low, high], value) => [Math.min(low, value), Math.max(high, value)];
  return values.reduce(widen, [Infinity, -Infinity]);
}

// Round numbers that reach from `low` to `high`.
export function numberAxis(title, [low, high], leastStep) {
  const rough = Math.max((high - low) / 7, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10, 20].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1);
  const ticks = Array.from({ length: count + 1 }, (_, k) => (first + k) * step);
  const digits = Math.max(0, -Math.floor(Math.log10(step)));
  return { title, low: ticks[0], high: ticks.at(-1), ticks, spell: (tick) => tick.toFixed(digits) };
}

// The grid and its labels, and the function that places a pair of values on it.
export function frame(across, up) {
  const { left, right, top, bottom } = PLOT;
  const share = (axis, value) => (value - axis.low) / (axis.high - axis.low);
  const place = (x, y) => ({
    x: left + (right - left) * share(across, x),
    y: bottom - (bottom - top) * share(up, y),
  });
  const level = (y) => [place(across.low, y), place(across.high, y)];
  const parts = [
    segments("grid", up.ticks.map(level)),
    ...up.ticks.map((y) => label(left - 6, level(y)[0].y + 4, up.spell(y), "end")),
    ...across.ticks.map((x) => label(place(x, 0).x, bottom + 15, across.spell(x))),
    label((left + right) / 2, HEIGHT - 3, across.title),
    label(0, 11, up.title, "start"),
  ];
  return { parts, place, level };
}

export function phaseClass(phase) {
  return ["a", "b", "c"].includes(phase[0]) ? phase[0] : "other";
}

export function phaseKey(phases) {
  const named = [...phases].filter(Boolean).sort().reverse();
  const [gap, word] = NARROW ? [18, ""] : [58, "phase "];
  const keyOf = (phase, k) =>
    label(PLOT.right - gap * k, 11, word + phase, `key end ${phaseClass(phase)}`);
  return named.map(keyOf);
}

// Writes in `note` the text of the spot nearest the pointer, or else `usual`.
export function annotate(svg, note, spots, usual) {
  const write = () => {
    const { pointer } = svg;
    let [text, least] = [usual, 20];
    for (const spot of pointer ? spots : []) {
      const distance = Math.hypot(spot.x - pointer.x, spot.y - pointer.y);
      if (distance < least) [text, least] = [spot.describe(), distance];
    }
    note.textContent = text;
  };
  svg.onpointermove = svg.onpointerdown = ({ clientX, clientY }) => {
    svg.pointer = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
    write();
  };
  svg.onpointerleave = () => {
    svg.pointer = null;
    write();
  };
  write();
}
