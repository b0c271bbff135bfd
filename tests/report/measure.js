// Runs in the page that frames the reports, since they may run no script of their own.
function measure(frame) {
  const page = frame.contentDocument, view = frame.contentWindow;
  const all = (selector, within = page) => [...within.querySelectorAll(selector)];
  const inside = (a, b) =>
    a.left >= b.left - 1 && a.right <= b.right + 1 && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
  const box = (node) => node.getBoundingClientRect();
  const verdict = page.querySelector(".verdict");
  return {
    verdict: verdict && { top: box(verdict).top, colour: view.getComputedStyle(verdict).backgroundColor },
    firstScreenEnd: Math.max(...all(".first-screen").map((node) => box(node).bottom)),
    headings: all("h2").map((node) => node.textContent),
    plots: all("svg").map((svg) => ({ top: box(svg).top, height: box(svg).height })),
    clipped: all("svg").flatMap((svg) =>
      all("text, path, circle", svg)
        .filter((node) => (node.tagName != "text" || node.textContent) && !inside(box(node), box(svg)))
        .map((node) => node.outerHTML.slice(0, 120))),
    unpainted: all(".series").filter((node) => view.getComputedStyle(node).stroke == "none").length,
    overflow: page.documentElement.scrollWidth - view.innerWidth,
    elements: all("*").length,
    requests: view.performance.getEntriesByType("resource").length,
    outsiders: all(".outsider").map((node) => view.getComputedStyle(node).color),
    images: all("img").map((image) => image.naturalWidth),
  };
}

window.onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(measure);
  document.body.textContent = encodeURIComponent(JSON.stringify(found));
};
