// The first screen: what is out of range, how far to trust that, and what to check first.

import { spellDuration, spellTime } from "./tables.js";

// Only text that differs is written, so that it can be selected, and a screen reader is quiet.
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function since({ raised_us, duration_s }) {
  return raised_us ? `Alarm since ${spellTime(raised_us)}, for ${spellDuration(duration_s)}.` : "";
}

function fillList(list, items) {
  while (list.children.length > items.length) list.lastChild.remove();
  items.forEach((item, k) => {
    const line = list.children[k] ?? list.appendChild(document.createElement("li"));
    if (!line.children.length) {
      line.append(document.createElement("span"), document.createElement("small"));
    }
    line.className = item.kind && item.kind === items[k - 1]?.kind ? "further" : "";
    write(line.firstChild, `${item.message} `);
    write(line.lastChild, since(item));
  });
}

export function showSummary({ grade, headline, violations, notes, trust, steps }) {
  const find = (selector) => document.querySelector(selector);
  find("#answer").className = grade;
  write(find("#answer strong"), headline);
  fillList(find("#answer ul"), violations);
  write(find("#answer p"), notes.join(" "));
  write(find("#trust p"), trust.join(" ") || "Nothing is stored to judge it by.");
  const idle = grade === "sound" ? "Nothing needs attention." : "No fault has been found.";
  fillList(find("#steps ol"), steps.length ? steps : [{ message: idle }]);
}
