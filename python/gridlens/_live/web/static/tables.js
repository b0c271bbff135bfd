// Alarms, meters and the messages that were set aside.

import { grouped } from "./drawing.js";

const MOST_ROWS = 500;

export function spellTime(time_us) {
  if (time_us === null) return "never";
  const moment = new Date(time_us / 1000);
  const today = moment.toDateString() === new Date().toDateString();
  const style = { dateStyle: today ? undefined : "medium", timeStyle: "medium", hourCycle: "h23" };
  return moment.toLocaleString(undefined, style);
}

// In its two largest units, as a report gives it.
export function spellDuration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const whole = Math.round(seconds);
  const k = units.findIndex(([, size]) => whole >= size);
  if (k < 0 || k === units.length - 1) return `${whole || +seconds.toFixed(2)} s`;
  const [[unit, size], [lesser, part]] = units.slice(k);
  const rest = Math.floor((whole % size) / part);
  return `${Math.floor(whole / size)} ${unit}${rest ? ` ${rest} ${lesser}` : ""}`;
}

// A column is its heading, the function that gives its text, and a class.
// Only cells that differ are written, so that a name can be selected while the counts move.
function fill(section, summary, rows, columns, classOf = () => "") {
  const cut = rows.length > MOST_ROWS ? `; the first ${MOST_ROWS} are shown` : "";
  section.querySelector("output").textContent = summary + cut;
  const holder = section.querySelector(".rows");
  if (!rows.length) return holder.replaceChildren();
  const body = (holder.querySelector("table") ?? newTable(holder, columns)).tBodies[0];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.slice(0, MOST_ROWS).forEach((row, k) => {
    const line = body.rows[k] ?? body.insertRow();
    line.className = classOf(row);
    columns.forEach(([, textOf, className = ""], column) => {
      const cell = line.cells[column] ?? Object.assign(line.insertCell(), { className });
      const text = String(textOf(row));
      if (cell.textContent !== text) cell.textContent = text;
    });
  });
}

function newTable(holder, columns) {
  const table = holder.appendChild(document.createElement("table"));
  const head = table.createTHead().insertRow();
  for (const [textContent, , className = ""] of columns) {
    head.append(Object.assign(document.createElement("th"), { textContent, className }));
  }
  table.createTBody();
  return table;
}

export function listAlarms(section, alarms, { open_alarms }) {
  const isOpen = (alarm) => alarm.cleared_us === null;
  const columns = [
    ["alarm", (alarm) => alarm.kind.replaceAll("_", " ")],
    ["subject", (alarm) => alarm.subject, "prose"],
    ["raised", (alarm) => spellTime(alarm.raised_us)],
    ["lasted", (alarm) => `for ${spellDuration(alarm.duration_s)}`],
    ["cleared", (alarm) => (isOpen(alarm) ? "open" : spellTime(alarm.cleared_us))],
    ["message", (alarm) => alarm.message, "prose"],
  ];
  const listed = alarms.filter(isOpen).length;
  const cut = listed < open_alarms ? `; ${listed} are listed` : "";
  const summary = `${open_alarms || "none"} open${cut}`;
  fill(section, summary, alarms, columns, (alarm) => (isOpen(alarm) ? "trouble" : "past"));
}

export function listMeters(section, meters) {
  const count = (name) => [name, (meter) => meter[name], "number"];
  const columns = [
    ["state", (meter) => meter.state],
    ["meter", (meter) => meter.meter, "prose"],
    ["element", (meter) => meter.element, "prose"],
    ["heard", (meter) => spellTime(meter.heard_us)],
    ...["readings", "late", "doubted", "repeated"].map(count),
  ];
  const states = [...grouped(meters, (meter) => meter.state)];
  const summary = states.map(([state, own]) => `${own.length} ${state}`).join(", ");
  const classOf = ({ state }) => ({ ok: "", waiting: "past" })[state] ?? "trouble";
  fill(section, summary, meters, columns, classOf);
}

export function listSetAside(section, messages) {
  const columns = [
    ["received", (message) => spellTime(message.received_us)],
    ["reason", (message) => message.reason, "prose"],
  ];
  fill(section, messages.length ? "the newest, of all feeders" : "none", messages, columns);
}
