// What every page has: buttons that copy or save text, tables that fit a phone, and files that unfold for printing.

for (const button of document.querySelectorAll("[data-copies]")) {
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copies);
    getSelection().selectAllChildren(source);
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected"; // the browser refused, but the keyboard can copy a selection
    }
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

for (const button of document.querySelectorAll("[data-saves]")) {
  button.addEventListener("click", () => {
    const content = new Blob([document.getElementById(button.dataset.saves).textContent]);
    const download = button.dataset.name.split("/").pop();
    Object.assign(document.createElement("a"), { href: URL.createObjectURL(content), download }).click();
  });
}

// On a phone, a table that is too wide gives each row as a paragraph of labelled values, so that none is out of sight.
function fitTables() {
  for (const table of document.querySelectorAll(".scroll > table")) {
    table.classList.remove("stacked");
    if (!matchMedia("(max-width: 46rem)").matches || table.offsetWidth <= table.parentElement.clientWidth) continue;
    const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
    for (const cell of table.querySelectorAll("td")) cell.dataset.heading = headings[cell.cellIndex];
    table.classList.add("stacked");
  }
}

fitTables();
addEventListener("resize", fitTables);

document.querySelectorAll(".live:not(.workbench)").forEach((part) => (part.hidden = false));

addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((part) => (part.open = true));
  addEventListener("afterprint", () => folded.forEach((part) => (part.open = false)), { once: true });
});
