// Power against time.

import {
  NARROW, extent, frame, grouped, numberAxis, phaseClass, phaseKey, segments, show, showEmpty,
} from "./drawing.js";

const STEPS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400, 172800];

// In seconds, with ticks at round times of the viewer's zone.
function timeAxis([first, high]) {
  const low = Math.min(first, high - 5);
  const step = STEPS_S.find((seconds) => seconds * (NARROW ? 3 : 6) >= high - low) ?? STEPS_S.at(-1);
  const offset = 60 * new Date(1000 * high).getTimezoneOffset();
  const ticks = [];
  for (let tick = Math.ceil((low - offset) / step) * step + offset; tick <= high; tick += step) {
    ticks.push(tick);
  }
  const clock = { timeStyle: step < 60 ? "medium" : "short", hourCycle: "h23" };
  const style = step < 86400 ? clock : { month: "short", day: "numeric" };
  const spell = (tick) => new Date(1000 * tick).toLocaleString(undefined, style);
  return { title: "local time", low, high, ticks, spell };
}

// `sign` is -1 for sources, whose power is shown as what they supply.
export function drawCurve(svg, { step_us, points }, sign) {
  const known = points.filter((point) => point.p_kw !== null && point.q_kvar !== null);
  if (!known.length) return showEmpty(svg, "There is no estimate in this span.");
  const powers = known.flatMap((point) => [sign * point.p_kw, sign * point.q_kvar]);
  const title = `kW (solid) and kvar (dashed) ${sign < 0 ? "supplied" : "drawn"}`;
  const across = timeAxis(extent(known.map((point) => point.time_us / 1e6)));
  const { parts, place } = frame(across, numberAxis(title, extent([0, ...powers]), 0.01));
  const byPhase = grouped(known, (point) => point.phase);
  const stepOf = (point) => Math.floor(point.time_us / step_us);
  for (const [phase, own] of byPhase) {
    // A step with no estimate leaves a gap.
    const joined = (k) => k > 0 && stepOf(own[k]) - stepOf(own[k - 1]) <= 1;
    for (const [column, pen] of [["p_kw", ""], ["q_kvar", "dashed"]]) {
      const spots = own.map((point) => place(point.time_us / 1e6, sign * point[column]));
      const pairs = spots.map((spot, k) => [joined(k) ? spots[k - 1] : spot, spot]);
      parts.push(segments(`${pen} ${phaseClass(phase)}`, pairs));
    }
  }
  show(svg, [...parts, ...phaseKey(byPhase.keys())]);
}
