// The what-if explorer. It computes no answer: each view was solved when the report was made.

function explore(data) {
  const byId = (id) => document.getElementById(id);
  const inputs = data.sliders.map((_, i) => byId(`slider-${i}`));
  const limits = data.objectives.map((_, i) => byId(`cap-${i}`));
  const headings = [...document.querySelectorAll("#designs th:not(.pick)")];
  const recorded = data.views[0];
  // `picked` is the reader's own selection, and `chosen` its nearest match among the designs now listed.
  const state = { slider: 0, view: recorded, caps: [], picked: recorded.rows[recorded.first], column: null, order: 1 };
  let pickedInRecorded = state.picked;
  const unsolved = { rows: [], notes: [], cautions: [] };

  function element(tag, text = "", className = "") {
    return Object.assign(document.createElement(tag), { textContent: text, className });
  }

  const tag = (word) => element("span", { thin: "thin evidence", checked: word }[word] ?? `check: ${word}`, `tag ${word}`);

  function allows(row) {
    return data.objectives.every((objective, i) => {
      const [value, cap] = [valueOf(row, objective), state.caps[i]];
      return cap === null || (objective.maximize ? value >= cap : value <= cap);
    });
  }

  // The selection follows the design, or else goes to the one most like it.
  function nearest(rows, earlier) {
    if (!earlier) return rows[Math.floor(rows.length / 2)];
    const same = rows.find((row) => row.design === earlier.design);
    if (same) return same;
    const distance = (row) =>
      Math.hypot(...data.objectives.map((o) => (valueOf(row, o) - valueOf(earlier, o)) / (valueOf(earlier, o) || 1)));
    return [...rows].sort((a, b) => distance(a) - distance(b))[0];
  }

  // Each control that differs from the recorded question, with its view if that one change was solved.
  function movedSliders() {
    return data.sliders.flatMap((slider, i) => {
      const stop = slider.stops[inputs[i].value];
      byId(`slider-text-${i}`).textContent = stop.text;
      inputs[i].setAttribute("aria-valuetext", stop.text);
      const change = { text: `${slider.label} ${stop.text}`, option: slider.option.join(stop.threshold) };
      return stop.view ? [{ ...change, view: data.views[stop.view], slider: i }] : [];
    });
  }

  function changedCaps() {
    return data.objectives.flatMap(({ cap, label, maximize, percent }, i) => {
      const value = state.caps[i];
      if (!cap || value === cap.recorded) return [];
      if (value === null) return [{ text: `no limit on ${label}`, option: cap.drop }];
      const text = `${label} at ${maximize ? "least" : "most"} ${limits[i].value}${percent ? "%" : ""}`;
      const view = data.views[cap.stops.find((stop) => stop.threshold === value)?.view];
      return [{ text, option: cap.option.join(value), view }];
    });
  }

  // A question that is at least as tight as an unreachable one, in every control, is unreachable too.
  // This gives its view, if the page has such a looser question.
  function ruledOut() {
    const capOf = (objective, value) => (value === null ? -Infinity : objective.maximize ? value : -value);
    const controls = [
      ...data.sliders.map(({ stops, sign }, i) => ({
        stops,
        tightness: (value) => sign * value,
        asked: stops[inputs[i].value].threshold,
        recorded: stops.find((stop) => stop.view === 0).threshold,
      })),
      ...data.objectives.flatMap((objective, i) =>
        objective.cap ? [{ ...objective.cap, tightness: (value) => capOf(objective, value), asked: state.caps[i] }] : [],
      ),
    ];
    const reaches = (control, value) => control.tightness(control.asked) >= control.tightness(value);
    const othersHold = (moved) => controls.every((other) => other === moved || reaches(other, other.recorded));
    const looser = controls
      .filter(othersHold)
      .flatMap((control) => control.stops.filter((stop) => reaches(control, stop.threshold)))
      .map((stop) => data.views[stop.view]);
    const found = [...looser, ...(othersHold(null) ? [recorded] : [])].find((view) => view.status === "unreachable");
    return found && { ...found, notes: ["This follows from a looser question, which no design meets."] };
  }

  function update() {
    state.caps = data.objectives.map((objective, i) => {
      const typed = limits[i]?.valueAsNumber;
      if (!Number.isFinite(typed)) return null;
      if (limits[i].value === limits[i].defaultValue) return objective.cap.recorded;
      return Number((typed / (objective.percent ? 100 : 1)).toPrecision(15));
    });
    const moved = movedSliders();
    const changes = [...moved, ...changedCaps()];
    const stored = changes.length > 1 ? undefined : changes.length ? changes[0].view : recorded;
    const solved = stored ?? ruledOut();
    // Without a solved answer, the list is that of the same thresholds, less the designs beyond the limits.
    state.view = solved ?? (moved.length > 1 ? unsolved : (moved[0]?.view ?? recorded));
    state.filters = !solved;
    if (moved.length === 1) state.slider = moved[0].slider;
    state.charted = changes.every((change) => change.slider === state.slider); // by the curve of one slider
    const rows = state.view.rows.filter(state.filters ? allows : () => true);
    describe(rows, changes, solved, moved);
    tabulate(rows);
    byId("listing").scrollTop = 0;
    show(nearest(rows, state.picked));
  }

  function verdict(view) {
    const count = view.rows.length;
    const none = view.status === "unreachable" ? "no design in the ranges meets the requirements" : "undecided: no design can be certified yet, but one may exist";
    const thin = view.rows.filter((row) => row.marks.includes("thin")).length;
    const thinness = ` The evidence is thin${count > 1 ? ` for ${thin < count ? thin : "all"} of them` : ""}; more replicates would sharpen it.`;
    return count ? `${count} design${count === 1 ? "" : "s"}.${thin ? thinness : ""}` : `${none}.`;
  }

  function prose(text, className) {
    const line = element("p", "", className);
    line.append(...text.split("`").map((piece, i) => element(i % 2 ? "code" : "span", piece)));
    return line;
  }

  function write(id, text) {
    Object.assign(byId(id), { textContent: text, hidden: !text });
  }

  function describe(rows, changes, solved, moved) {
    const asked = changes.map((change) => change.text).join(" and ");
    const opening = changes.length ? `With ${asked}: ` : "The recorded answer: ";
    write("state", opening + (solved ? verdict(solved) : "not solved on this page. The command below gives the answer."));
    byId("command").textContent = data.revise.join(changes.map((change) => change.option).join(" "));
    byId("record").hidden = byId("restore").disabled = !changes.length;
    const source = moved.length ? `the answer for ${moved[0].text}` : "the recorded answer";
    const filtered = rows.length
      ? `Meanwhile, the list only filters ${source}. The command searches again under your limits, so it may report other designs, or none.`
      : `No design of ${source} is within your limits. That does not rule one out: the command searches again under them.`;
    write("filtered", solved || !state.view.rows.length ? "" : filtered);
    const warning = solved
      ? `This is for a what-if: ${asked}. Record it with the command above before you quote it.`
      : `This is for ${source}, and leaves out your limits. Run the command above, and make a new report.`;
    write("unrecorded", changes.length ? warning : "");
    write("printed-what-if", changes.length ? `This printout shows a what-if: ${asked}. It is not recorded, and applies to the list of designs and its text. All else, starting with the box below, is the recorded answer.` : "");
    const notes = !solved || (solved === recorded && !rows.length) ? [] : solved.notes; // the latter head the page
    byId("notes").replaceChildren(...notes.map((note) => prose(note, "note")));
    byId("doubts").replaceChildren(...state.view.cautions.map((text) => prose(text, "alert")));
  }

  function tabulate(rows) {
    const key = (row) => row.cells[state.column]?.[0] ?? row.marks.join();
    if (state.column !== null) rows.sort((a, b) => state.order * ((key(a) > key(b)) - (key(a) < key(b))));
    headings.forEach((heading, i) => {
      heading.setAttribute("aria-sort", i !== state.column ? "none" : state.order > 0 ? "ascending" : "descending");
    });
    state.lines = new Map(rows.map((row) => [row, lineOf(row)]));
    byId("designs").tBodies[0].replaceChildren(...state.lines.values());
    byId("designs").classList.toggle("unmarked", rows.every((row) => !row.marks.length && !row.failures));
    byId("listing").hidden = byId("legend").hidden = byId("protocol").hidden = !rows.length;
    fitTables();
  }

  function lineOf(row) {
    const line = element("tr");
    const radio = Object.assign(element("input"), { type: "radio", name: "design" });
    radio.setAttribute("aria-label", row.opening);
    line.appendChild(element("td", "", "pick")).append(radio);
    for (const [, text, interval] of row.cells) {
      const cell = line.appendChild(element("td", text));
      if (interval) cell.append(" ", element("span", `(${interval})`, "quiet"));
    }
    const remarks = line.appendChild(element("td", "", "remarks"));
    remarks.append(...row.marks.map((word) => tag(word)));
    if (row.failures) remarks.append(element("span", `${row.failures} failed`, "tag"));
    line.addEventListener("click", () => select(row)); // an arrow key clicks the next radio button
    return line;
  }

  function select(row) {
    state.picked = row;
    if (state.view === recorded && !state.filters) pickedInRecorded = row;
    show(row);
    const [line, list] = [state.lines.get(row), byId("listing")];
    const below = line.offsetTop - list.scrollTop;
    if (below < 36 || below > list.clientHeight - 24) list.scrollTop = line.offsetTop - list.clientHeight / 2;
  }

  function show(row) {
    state.chosen = row;
    state.lines.forEach((line, other) => line.classList.toggle("chosen", other === row));
    if (row) state.lines.get(row).querySelector("input").checked = true;
    write("selected", row && state.lines.size > 1 ? `Selected: ${row.design}` : "");
    byId("paragraph").textContent = row ? [row.opening, state.view.method, row.findings].join(" ") : "";
    draw();
  }

  function draw() {
    const [holder, slider, count] = [byId("chart"), data.sliders[state.slider], data.objectives.length];
    const bench = holder.closest(".workbench");
    bench.hidden = count === 1 && !slider; // one design, and nothing to move
    if (bench.hidden) return;
    const width = Math.max(280, holder.clientWidth);
    const height = Math.round(Math.min(350, 0.85 * width));
    const views = slider ? slider.stops.map((stop) => data.views[stop.view]) : [recorded];
    const scene = { ...state, slider, views, recorded, width, height, objectives: data.objectives };
    scene.allows = (row) => (count === 1 ? state.charted : !state.filters || allows(row));
    scene.select = (row) => state.lines.has(row) && select(row);
    scene.move = (position) => {
      inputs[state.slider].value = position;
      update();
    };
    holder.replaceChildren();
    const svg = shape(holder, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-labelledby": "key" });
    byId("key").textContent =
      ([drawPrice, drawFront][count - 1] ?? drawParallel)(svg, scene) +
      (count > 1 && state.view !== recorded ? " Dotted: the recorded answer." : "") +
      (svg.querySelector(".limit") ? " The dashed orange line is the limit." : "") +
      (count > 1 && svg.querySelector(".capped") ? " Grey: beyond it." : "") +
      (svg.querySelector(".thin") ? ` ${count > 2 ? "Dashed" : "Hollow"}: thin evidence.` : "");
  }

  inputs.forEach((slider, i) =>
    slider.addEventListener("input", () => {
      state.slider = i;
      update();
    }),
  );
  limits.forEach((limit) => limit?.addEventListener("input", update));
  for (const button of document.querySelectorAll("[data-fills] button")) {
    button.addEventListener("click", () => {
      byId(button.parentElement.dataset.fills).value = button.textContent;
      update();
    });
  }
  headings.forEach((heading, i) =>
    heading.addEventListener("click", () => {
      Object.assign(state, { order: state.column === i ? -state.order : 1, column: i });
      update();
    }),
  );
  byId("controls").addEventListener("submit", (event) => event.preventDefault());
  byId("restore").addEventListener("click", () => {
    byId("controls").reset();
    state.picked = pickedInRecorded;
    byId("controls").querySelector("input").focus();
    update();
  });
  addEventListener("resize", draw);
  update();
}

if (document.getElementById("data")) explore(JSON.parse(document.getElementById("data").textContent));
