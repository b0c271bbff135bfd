// The two views of an estimate: the map and the profile.

import {
  HEIGHT, NARROW, WIDTH, annotate, extent, frame, grouped, label, numberAxis, phaseClass,
  phaseKey, segments, shape, show, showEmpty,
} from "./drawing.js";

const MARGIN = 18;
const KEY_HEIGHT = NARROW ? 58 : 26;
const BANDS = 5; // between the limits; there is one more beyond each
const MOST_NAMES = 60;
const MOST_DOTS = 300;

// The phase conductors that have a voltage. A neutral's would look like a collapse.
export function livePhases(voltages) {
  const isPhase = ({ phase }) => ["", "a", "b", "c"].includes(phase);
  return voltages.filter((row) => isPhase(row) && row.energized && row.vm_pu !== null);
}

function spelled({ phase, vm_pu, vm_sigma_pu }) {
  const spread = vm_sigma_pu === null ? "" : ` ± ${(2 * vm_sigma_pu).toFixed(4)}`;
  return `${phase} ${vm_pu.toFixed(4)}${spread}`.trim();
}

// By the phase that is nearest a limit, or farthest beyond one.
function levelOf(rows, { low_pu, high_pu }) {
  if (!rows.length) return "dead";
  const [low, high] = extent(rows.map((row) => (row.vm_pu - low_pu) / (high_pu - low_pu)));
  const share = low < 1 - high ? low : high;
  if (share < 0 || share > 1) return `level${share < 0 ? 0 : BANDS + 1}`;
  return `level${Math.min(1 + Math.floor(share * BANDS), BANDS)}`;
}

// North is up, with one scale both ways.
function fitting(buses) {
  const [left, right] = extent(buses.map((bus) => bus.x));
  const [bottom, top] = extent(buses.map((bus) => bus.y));
  const room = HEIGHT - KEY_HEIGHT;
  const [wide, high] = [WIDTH - 2 * MARGIN, room - 2 * MARGIN];
  const unit = Math.max((right - left) / wide, (top - bottom) / high);
  return ({ x, y }) => ({
    x: WIDTH / 2 + (x - (left + right) / 2) / (unit || 1),
    y: room / 2 - (y - (bottom + top) / 2) / (unit || 1),
  });
}

function mapKey({ low_pu, high_pu }) {
  const [width, y] = [34, HEIGHT - KEY_HEIGHT + 8];
  const stroke = (classes, x, y) => segments(classes, [[{ x, y }, { x: x + width, y }]]);
  const parts = [];
  for (let k = 0; k <= BANDS + 1; k++) {
    const edge = low_pu + ((k - 1) * (high_pu - low_pu)) / BANDS;
    parts.push(stroke(`swatch level${k}`, k * width, y));
    if (k) parts.push(label(k * width, y + 17, +edge.toFixed(3)));
  }
  // The other marks are beside the colours, or on a phone below them.
  const [left, row] = NARROW ? [14, HEIGHT - 18] : [290, y];
  const named = (x, text) => label(left + x + width / 2, row + 17, text);
  return [
    ...parts,
    label((BANDS + 2) * width + 5, y + 4, "pu", "start"),
    ...[stroke("overload sample", left, row), named(0, "overloaded")],
    ...[stroke("swatch dead", left + 76, row), named(76, "no voltage")],
    ...[stroke("dashed other", left + 160, row), named(160, "normally open")],
    shape("circle", { class: "source", cx: left + 234 + width / 2, cy: row, r: 5 }),
    named(234, "source"),
  ];
}

export function drawMap(svg, note, network, phases, limits, overloaded) {
  const byBus = grouped(phases, (row) => row.bus);
  const place = fitting(network.buses.filter((bus) => bus.x !== null));
  const spots = network.buses.map((bus) => {
    if (bus.x === null) return null;
    const rows = byBus.get(bus.bus) ?? [];
    const describe = () => `bus ${bus.bus}: ${rows.map(spelled).join(", ") || "no voltage"}`;
    return { ...bus, ...place(bus), level: levelOf(rows, limits), describe };
  });
  const placed = spots.filter(Boolean);
  const small = placed.length <= MOST_DOTS;
  const spans = network.branches
    .map(({ first, second, ...rest }) => ({ ends: [spots[first], spots[second]], ...rest }))
    .filter(({ ends }) => ends.every(Boolean));
  const penOf = ({ ends: [near, far], closed }) => {
    const { level } = far.steps >= near.steps ? far : near;
    return closed ? `${small ? "branches" : ""} ${level}` : "dashed other";
  };
  const marked = spans.filter(({ element }) => overloaded.has(element));
  const parts = [segments("overload", marked.map(({ ends }) => ends))];
  for (const [pen, own] of grouped(spans, penOf)) {
    parts.push(segments(pen, own.map(({ ends }) => ends)));
  }
  for (const [level, own] of grouped(placed, (spot) => spot.level)) {
    // Among thousands, only a bus beyond a limit has a dot: its branch may be too short to see.
    if (!small && !["level0", `level${BANDS + 1}`].includes(level)) continue;
    parts.push(segments(`${small ? "buses" : "specks"} ${level}`, own.map((spot) => [spot])));
  }
  for (const { x, y, steps, bus } of placed) {
    if (steps === 0) parts.push(shape("circle", { class: "source", cx: x, cy: y, r: 8 }));
    if (placed.length <= MOST_NAMES) parts.push(label(x, y - 8, bus.slice(0, 12), "name"));
  }
  show(svg, [...parts, ...mapKey(limits)]);
  const middles = marked.map(({ ends: [near, far], element }) => ({
    x: (near.x + far.x) / 2,
    y: (near.y + far.y) / 2,
    describe: () => `${element} is overloaded`,
  }));
  annotate(svg, note, [...middles, ...placed], "point at a bus for its voltages");
}

export function drawProfile(svg, note, network, phases, { low_pu, high_pu }) {
  const buses = new Map(network.buses.map((bus) => [bus.bus, bus]));
  const rows = phases
    .map((row) => ({ ...buses.get(row.bus), ...row, reach: 2 * row.vm_sigma_pu }))
    .filter((row) => Number.isFinite(row.steps));
  if (!rows.length) {
    annotate(svg, note, [], "");
    return showEmpty(svg, "There is no estimate.");
  }
  // Bars may leave the chart, so that one vague voltage does not flatten the rest.
  const shown = ({ vm_pu, reach }) => [-1, 1].map((side) => vm_pu + side * Math.min(reach, 0.1));
  const up = numberAxis("voltage (pu)", extent(rows.flatMap(shown)), 0.001);
  const across = numberAxis("branches from the source", extent(rows.map((row) => row.steps)), 1);
  const { parts, place, level } = frame(across, up);
  const within = (value) => Math.min(Math.max(value, up.low), up.high);
  const limits = [low_pu, high_pu].filter((limit) => Math.abs(within(limit) - limit) < 1e-9);
  parts.push(segments("limit", limits.map(level)));

  const byPhase = grouped(rows, (row) => row.phase);
  const gap = Math.min(4, 60 / across.high); // so that equal phases do not hide each other
  const spots = [];
  for (const [phase, own] of byPhase) {
    const colour = phaseClass(phase);
    const aside = gap * ({ a: -1, c: 1 }[phase] ?? 0);
    const at = (row, change = 0) => {
      const { x, y } = place(row.steps, within(row.vm_pu + change));
      return { x: x + aside, y };
    };
    const byBus = new Map(own.map((row) => [row.bus, row]));
    const upstream = (row) => byBus.get(network.buses[row.upstream].bus) ?? row;
    parts.push(
      segments(`bars ${colour}`, own.map((row) => [at(row, -row.reach), at(row, row.reach)])),
      segments(colour, own.map((row) => [at(row), at(upstream(row))])),
    );
    if (own.length <= MOST_DOTS) {
      parts.push(segments(`dots ${colour}`, own.map((row) => [at(row)])));
    }
    for (const row of own) {
      spots.push({ ...at(row), describe: () => `bus ${row.bus}: ${spelled(row)}` });
    }
  }
  show(svg, [...parts, ...phaseKey(byPhase.keys())]);
  const lowest = phases.reduce((one, other) => (other.vm_pu < one.vm_pu ? other : one));
  annotate(svg, note, spots, `lowest: bus ${lowest.bus}, ${spelled(lowest)}`);
}
