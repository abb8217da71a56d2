// What every report has: buttons that copy or save text, and files that unfold for printing.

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

document.querySelectorAll(".live:not(.workbench)").forEach((part) => (part.hidden = false));

addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((part) => (part.open = true));
  addEventListener("afterprint", () => folded.forEach((part) => (part.open = false)), { once: true });
});
