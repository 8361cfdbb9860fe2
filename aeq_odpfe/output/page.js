charts.forEach((chart, i) => {
  const element = document.getElementById("chart" + i);
  const isMap = element.closest(".map") !== null && chart.layout.dragmode === "pan";
  const tools = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  // Without Ctrl, the wheel scrolls the page and never reaches the map.
  element.addEventListener("wheel", (event) => event.ctrlKey || event.stopPropagation(), true);
  Plotly.newPlot(element, chart.data, chart.layout, {
    responsive: true, displaylogo: false, scrollZoom: isMap, displayModeBar: isMap, modeBarButtons: tools,
  });
});

for (const box of document.querySelectorAll(".scroll")) box.tabIndex = 0;

for (const heading of document.querySelectorAll(".sortable th")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  heading.append(button);
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.ariaSort === "descending" ? 1 : -1;
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const number = (row) => parseFloat(text(row).replaceAll(",", ""));
    const order = heading.classList.contains("n")
      ? (a, b) => number(a) - number(b)
      : (a, b) => text(a).localeCompare(text(b), undefined, { numeric: true });
    const blanksLast = (a, b) => !text(a) - !text(b);
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => blanksLast(a, b) || sign * order(a, b) || 0));
  });
}

for (const search of document.querySelectorAll("input[type=search]")) {
  search.addEventListener("input", () => {
    const wanted = search.value.toLowerCase();
    for (const row of document.getElementById(search.dataset.table).tBodies[0].rows) {
      row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
    }
  });
}

const counts = document.getElementById("counts");
document.getElementById("export")?.addEventListener("click", () => {
  // A spreadsheet would run text that begins as a formula does.
  const asText = (text) => `"${text.replace(/^\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const value = (cell) =>
    cell.matches("td.n") ? cell.textContent.replaceAll(",", "") : asText(cell.textContent);
  const lines = [...counts.rows].filter((row) => !row.hidden).map((row) => [...row.cells].map(value).join(","));
  const file = new Blob(["\ufeff" + lines.join("\r\n")], { type: "text/csv" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "counts.csv" }).click();
});
