for (const toggle of document.querySelectorAll(".toggle")) {
  const buttons = [...toggle.children];
  const images = [...toggle.closest("figure").querySelectorAll("img")];
  const show = (chosen) => buttons.forEach((button, index) => {
    button.setAttribute("aria-pressed", index === chosen);
    images[index].hidden = index !== chosen;
  });
  buttons.forEach((button, index) => button.addEventListener("click", () => show(index)));
  images.forEach((image, index) => image.addEventListener("click", () => show((index + 1) % images.length)));
}

const words = new Intl.Collator("en", { numeric: true });
for (const header of document.querySelectorAll("th")) {
  header.addEventListener("click", () => {
    const body = header.closest("table").tBodies[0];
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = [...body.rows].map((row) => {
      const cell = row.cells[header.cellIndex];
      return { row, text: cell.textContent, number: parseFloat(cell.dataset.order), missing: cell.textContent === "n/a" };
    });
    // What is missing goes last, whichever way the rest is sorted.
    keyed.sort((a, b) => a.missing - b.missing || sign * (a.number - b.number || words.compare(a.text, b.text)));
    body.append(...keyed.map((entry) => entry.row));
  });
}
