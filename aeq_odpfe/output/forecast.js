// Joins a forecast's maps to its tables. A click on a map shows the figures of the road or the
// junction there, and a click on a row of the roads or junctions shows it on a map.

const AT_A_NODE = 7; // pixels from the end of a link
const ON_A_LINK = 25;

/** Returns the points of each link of a map by its id. A trace of links has their ids as `meta`,
 * and a gap between one link and the next. */
function linesOf(map) {
  const lines = new Map();
  for (const trace of map.data.filter((trace) => trace.meta?.length)) {
    const [x, y] = [trace.x, trace.y].map((values) => new Float32Array(bytesOf(values.bdata).buffer));
    const points = [[]];
    x.forEach((east, at) => (isNaN(east) ? points.push([]) : points.at(-1).push([east, y[at]])));
    trace.meta.forEach((link, at) => lines.set(String(link), points[at]));
  }
  return lines;
}

/** Returns how far the origin lies from the straight line between two points. */
function distanceTo([x, y], [toX, toY]) {
  const [east, north] = [toX - x, toY - y];
  const along = Math.min(1, Math.max(0, -(x * east + y * north) / (east ** 2 + north ** 2) || 0));
  return Math.hypot(x + along * east, y + along * north);
}

/** Returns the link that is nearest to a click, and which of its two ends was hit, or -1. */
function linkAt(map, click) {
  const box = map.querySelector(".nsewdrag").getBoundingClientRect();
  const share = (value, [from, to]) => (value - from) / (to - from);
  const fromClick = ([x, y]) => [
    box.left + box.width * share(x, map.layout.xaxis.range) - click.clientX,
    box.bottom - box.height * share(y, map.layout.yaxis.range) - click.clientY,
  ];
  let nearest = { distance: ON_A_LINK };
  for (const [link, line] of map.lines) {
    const points = line.map(fromClick);
    const distance = Math.min(...points.slice(1).map((point, at) => distanceTo(points[at], point)));
    if (distance < nearest.distance) nearest = { distance, link, ends: [points[0], points.at(-1)] };
  }
  const away = nearest.ends?.map((end) => Math.hypot(...end)) ?? [];
  // The middle of a link that is drawn short still stands for the link.
  const end = away.findIndex((distance, at) => distance < Math.min(AT_A_NODE, away[1 - at] / 3));
  return { link: nearest.link, end };
}

const rowsWhere = (listing, test) => listing?.rows.filter((row) => test((name) => listing.value(name, row))) ?? [];
const endsOf = (of) => (of("way") === "BA" ? [of("to_node"), of("from_node")] : [of("from_node"), of("to_node")]);

/** Shows below a map the figures of a link and of any other between its nodes, or with an `end`
 * those of the junction there: its turns if they were forecast, and else its arms. */
function showFigures(map, link, end = -1) {
  const { roads, turns } = listings;
  const [row] = rowsWhere(roads, (of) => of("link_id") === link);
  const card = map.nextElementSibling;
  card.hidden = row === undefined;
  if (card.hidden) return Plotly.relayout(map, { shapes: [] });
  const ends = endsOf((name) => roads.value(name, row));
  const nodes = end < 0 ? ends : [ends[end]];
  const arms = rowsWhere(roads, (of) => (end < 0 && of("link_id") === link) || nodes.every((node) => endsOf(of).includes(node)));
  const movements = end < 0 ? [] : rowsWhere(turns, (of) => of("node") === nodes[0]);
  const title = end < 0 ? `Between nodes ${nodes.join(" and ")}` : `The ${movements.length ? "turns" : "arms"} of node ${nodes}`;
  const table = movements.length ? turns.tableOf(movements) : roads.tableOf(arms);
  const closer = element("button", { className: "tools", onclick: () => showFigures(map) }, "Close");
  card.replaceChildren(element("h3", {}, `${title}, in ${roads.unit} `, closer), element("div", { className: "scroll" }, table));
  const lines = [...new Set(arms.map((arm) => map.lines.get(roads.value("link_id", arm))))].filter(Boolean);
  const path = lines.map((line) => "M" + line.map(([x, y]) => `${x.toFixed(9)},${y.toFixed(9)}`).join("L")).join("");
  Plotly.relayout(map, { shapes: [{ type: "path", path, opacity: 0.35, line: { color: "black", width: 8 } }] });
}

/** Zooms the last map that has a link to it, and shows its figures there. */
function goTo(maps, link, end) {
  const map = maps.findLast((map) => map.lines.has(link));
  if (!map) return;
  const line = map.lines.get(link);
  const reach = Math.max(0.004, ...line.map(([x, y]) => Math.hypot(x - line[0][0], y - line[0][1])));
  const [x, y] = line.at(end > 0 ? -1 : 0);
  const view = { "xaxis.range[0]": x - 2 * reach, "xaxis.range[1]": x + 2 * reach };
  Plotly.relayout(map, { ...view, "yaxis.range[0]": y - 2.5 * reach, "yaxis.range[1]": y + 1.5 * reach });
  showFigures(map, link, end);
  map.scrollIntoView();
}

drawn.then(() => {
  const maps = all(".outlook .chart");
  for (const map of maps) {
    map.lines = linesOf(map);
    map.after(element("div", { className: "card", hidden: true }));
    // Plotly sends a click on only if the map was not dragged.
    map.addEventListener("click", (click) => {
      if (click.target.matches(".nsewdrag")) showFigures(map, ...Object.values(linkAt(map, click)));
    });
  }
  const { roads, turns } = listings;
  const onRow = (listing, show) =>
    listing?.table.addEventListener("click", ({ target }) => {
      const row = target.closest("tbody td:first-child")?.parentNode.row;
      if (row !== undefined) show((name) => listing.value(name, row));
    });
  onRow(roads, (of) => goTo(maps, of("link_id")));
  onRow(turns, (of) => {
    const [arm] = rowsWhere(roads, (road) => endsOf(road).includes(of("node")));
    goTo(maps, roads.value("link_id", arm), endsOf((name) => roads.value(name, arm)).indexOf(of("node")));
  });
});
