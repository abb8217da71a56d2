
// The dashboard's own script, after the report's charts: it draws the front, and keeps a live page up to date.

function drawChart() {
  const figure = document.getElementById("chart");
  if (!figure) return;
  const found = JSON.parse(figure.dataset.front);
  const viewOf = (designs) => ({
    rows: designs.map((design) => ({ cells: design.values.map((value) => [value]), marks: [], opening: design.text })),
  });
  const [view, recorded] = [viewOf(found.designs), viewOf(found.others)];
  const objectives = found.objectives.map((objective, column) => ({ ...objective, column }));
  const [svg, width, height] = [figure.querySelector("svg"), Math.max(280, figure.clientWidth), 320];
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  const chosen = view.rows.find((row) => row.opening === found.chosen);
  const scene = { objectives, view, recorded, views: [view, recorded], caps: [], width, height };
  (objectives.length === 2 ? drawFront : drawParallel)(svg, { ...scene, chosen, allows: () => true, select() {} });
}

const content = document.getElementById("content");
const served = new Map([...content.querySelectorAll("[data-live]")].map((part) => [part.id, part.innerHTML]));

// Replaces a part that has changed, and keeps the reader's place in it. One with selected text waits.
function update(part, fresh) {
  if (served.get(part.id) === fresh.innerHTML) return true;
  const selection = getSelection();
  if (!selection.isCollapsed && selection.containsNode(part, true)) return false;
  // A link or a table is known by where it leads or by its name, since rows may change places.
  const stops = () => new Map([...part.querySelectorAll("a, [tabindex]")].map((stop) => [stop.href ?? stop.ariaLabel, stop]));
  const before = [...stops()].map(([key, stop]) => [key, stop === document.activeElement, stop.scrollLeft, stop.scrollTop]);
  served.set(part.id, fresh.innerHTML);
  part.replaceChildren(...fresh.childNodes);
  drawChart();
  fitTables();
  const after = stops();
  for (const [key, focused, left, top] of before) {
    after.get(key)?.scrollTo(left, top);
    if (focused) (after.get(key) ?? content).focus({ preventScroll: true });
  }
  return true;
}

// Returns what keeps the page from being up to date, or "".
async function refresh() {
  const version = content.dataset.version;
  let response, page;
  try {
    const headers = version ? { "If-None-Match": version } : {};
    response = await fetch(location.href, { headers, signal: AbortSignal.timeout(90_000) });
    page = new DOMParser().parseFromString(await response.text(), "text/html");
  } catch {
    return "The dashboard does not answer.";
  }
  if (response.status === 304) return "";
  if (!response.ok) return page.getElementById("message")?.textContent ?? "The dashboard does not answer.";
  const parts = [...served.keys()].map((id) => update(document.getElementById(id), page.getElementById(id)));
  content.dataset.version = (parts.every(Boolean) && response.headers.get("ETag")) || "";
  return parts.every(Boolean) ? "" : "Updates wait while text is selected.";
}

// A slow answer lengthens the pause, so that an open page takes a small share of the server's time.
async function keepUpToDate() {
  const began = performance.now();
  if (!document.hidden) {
    const [fault, banner] = [await refresh(), document.getElementById("connection")];
    const text = fault && `${fault} What is shown below may be out of date.`;
    if (banner.textContent !== text) banner.textContent = text;
    banner.hidden = !fault;
  }
  setTimeout(keepUpToDate, Math.max(1000 * content.dataset.every, Math.min(30_000, 4 * (performance.now() - began))));
}

drawChart();
addEventListener("resize", drawChart);
if (content.dataset.every) setTimeout(keepUpToDate, 1000 * content.dataset.every);

for (const status of document.querySelectorAll("[data-busy]")) {
  const usual = status.textContent;
  status.closest("form").addEventListener("submit", ({ target }) => {
    status.textContent = status.dataset.busy;
    // For the address that it already has, the browser would only scroll.
    if (location.search === `?${new URLSearchParams(new FormData(target))}`) setTimeout(() => location.reload());
  });
  addEventListener("pageshow", () => (status.textContent = usual));
}

// Another study has other answers.
for (const name of document.querySelectorAll("[list=names]")) {
  name.addEventListener("input", () => name.closest("fieldset").querySelector("select").replaceChildren(new Option("the present one", "")));
}
