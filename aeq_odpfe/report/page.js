charts.forEach((chart, i) => {
  const element = document.getElementById("chart" + i);
  const isMap = element.closest(".map") !== null;
  const tools = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  Plotly.newPlot(element, chart.data, chart.layout, {
    responsive: true, displaylogo: false, scrollZoom: isMap, displayModeBar: isMap, modeBarButtons: tools,
  });
});

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.ariaSort === "descending" ? 1 : -1;
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const number = (row) => parseFloat(text(row).replaceAll(",", "")) || 0;
    const order = heading.classList.contains("n")
      ? (a, b) => number(a) - number(b)
      : (a, b) => text(a).localeCompare(text(b), undefined, { numeric: true });
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => sign * order(a, b)));
  });
}
