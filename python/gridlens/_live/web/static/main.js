// Asks the API for what is new, about once a second, and shows it.

import { drawCurve } from "./curve.js";
import { showSummary, write } from "./summary.js";
import { listAlarms, listMeters, listSetAside, spellTime } from "./tables.js";
import { drawMap, drawProfile, livePhases } from "./voltages.js";

const PAUSE_MS = 1000;
const PATIENCE_MS = 10000;
const ALARMS_OF_A_KIND = 50;
const SPAN_IN_WINDOWS = 50; // the least that a feeder's curve opens with

const byId = (id) => document.getElementById(id);
let view = {}; // the feeder on show, its network, and what was last drawn of it
let wake = () => {};

async function get(path) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({}));
  throw new Error(detail ?? `the server answers ${response.status}`);
}

function announce(grade, headline, detail, current) {
  const [strong, rest] = byId("status").children;
  write(strong, headline);
  rest.textContent = detail;
  byId("status").className = grade;
  document.body.classList.toggle("outdated", !current);
}

// It says only whether the page is current, and is never green: that is for the answer below it.
function showStatus({ state, window: last, estimate_us, open_alarms }) {
  if (state === "waiting") return announce("", "Waiting for the first window.", "", true);
  const shown = estimate_us === null ? "" : `Showing the estimate of ${spellTime(estimate_us)}.`;
  const detail = last.time_us === estimate_us ? shown : `${shown} ${last.problem ?? ""}`;
  if (state === "stale") {
    announce("rejected", "Out of date: no recent window.", detail, false);
  } else if (state === "failing") {
    announce("rejected", "The last window has no usable estimate.", detail, false);
  } else if (last.verdict !== "sound") {
    announce("", "Live, and the estimate is doubtful.", detail, true);
  } else {
    const alarms = open_alarms > 1 ? `${open_alarms} alarms` : "an alarm";
    announce("", open_alarms ? `Live, with ${alarms}.` : "Live.", detail, true);
  }
}

// The address names the feeder, so that a view can be kept or sent.
function chooseFeeder(feeders) {
  const feeder = feeders.find((one) => `#${one.feeder}` === location.hash) ?? feeders[0];
  const { options } = byId("feeder");
  options.length = feeders.length;
  feeders.forEach((one, k) => {
    const notes = [one.state !== "live" && one.state, one.open_alarms && "alarm"].filter(Boolean);
    const text = notes.length ? `${one.feeder} (${notes.join(", ")})` : one.feeder;
    if (options[k].text !== text) options[k] = new Option(text, one.feeder);
  });
  if (byId("feeder").value !== feeder.feeder) byId("feeder").value = feeder.feeder;
  return feeder;
}

async function openFeeder({ feeder, window_s }) {
  const network = await get(`feeders/${feeder}/network`);
  const [kept, names] = [byId("element").value, [...network.sources, ...network.loads]];
  byId("element").replaceChildren(new Option("whole feeder", ""));
  for (const name of names) byId("element").append(new Option(name, name, false, name === kept));
  if (view.feeder !== feeder) {
    const spans = [...byId("span").options].map(({ value }) => value);
    byId("span").value = spans.find((span) => span >= SPAN_IN_WINDOWS * window_s) ?? spans.at(-1);
  }
  view = { feeder, network };
}

// The two are asked for together, so that the words and the drawings are of one window.
async function updateEstimate(status) {
  const edition = `${status.estimate_us} ${status.window?.stored_us}`;
  const [summary, estimate] = await Promise.all([
    get(`feeders/${view.feeder}/summary`),
    view.estimate !== edition && get(`feeders/${view.feeder}/estimate`),
  ]);
  showSummary(summary);
  if (!estimate) return;
  const phases = livePhases(estimate.voltages);
  drawMap(byId("map"), byId("map-note"), view.network, phases, status, new Set(summary.overloaded));
  drawProfile(byId("profile"), byId("profile-note"), view.network, phases, status);
  view.estimate = edition;
}

// A long span gains a point seldom, and is asked for no more often.
async function updateCurve({ window: last }) {
  const element = byId("element").value;
  const query = new URLSearchParams({ span_s: byId("span").value, ...(element && { element }) });
  const edition = () => `${query} ${last && Math.floor(last.time_us / view.step_us)}`;
  if (view.curve === edition()) return;
  const curve = await get(`feeders/${view.feeder}/curve?${query}`);
  drawCurve(byId("curve"), curve, view.network.loads.includes(element) ? 1 : -1);
  view.step_us = curve.step_us;
  view.curve = edition();
}

async function update() {
  const status = chooseFeeder(await get("feeders"));
  if (view.feeder !== status.feeder || !view.network) await openFeeder(status);
  await updateEstimate(status);
  await updateCurve(status);
  const alarms = await get(`feeders/${view.feeder}/alarms?per_kind=${ALARMS_OF_A_KIND}`);
  listAlarms(byId("alarms"), alarms, status);
  listMeters(byId("meters"), await get(`feeders/${view.feeder}/meters`));
  listSetAside(byId("set-aside"), await get("set-aside"));
  showStatus(status);
}

byId("feeder").onchange = ({ target }) => (location.hash = target.value);
window.onhashchange = byId("element").onchange = byId("span").onchange = () => wake();
document.onvisibilitychange = () => wake();

for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  try {
    if (!document.hidden) await update();
    else announce("", "Paused while hidden.", "", false);
  } catch (error) {
    announce("rejected", "Not updating.", `The last request failed: ${error.message}.`, false);
    view = { feeder: view.feeder }; // the monitor may come back with another network
  }
  setTimeout(wake, PAUSE_MS);
  await woken;
}
