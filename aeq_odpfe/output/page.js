// What every report does in the browser: its menu, its charts, its long tables and its printing.

const all = (selector) => [...document.querySelectorAll(selector)];
const bytesOf = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
const formats = [0, 1, 2, 3].map((digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits }));
const figure = (value, digits = 0) => formats[digits].format(value);

/** Returns a new element. Text among its children stays text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Returns the data that rendering.py has embedded in an element. */
function dataOf(box) {
  const data = JSON.parse(box.removeChild(box.firstChild).text);
  if (typeof data !== "string") return data;
  const stream = new Blob([bytesOf(data)]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

async function drawChart(box) {
  const { data, layout } = await dataOf(box);
  const isMap = layout.dragmode === "pan";
  const tools = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  // Without Ctrl, the wheel scrolls the page and never reaches the map.
  box.addEventListener("wheel", (event) => event.ctrlKey || event.stopPropagation(), true);
  await Plotly.newPlot(box, data, layout, {
    responsive: true, displaylogo: false, scrollZoom: isMap, displayModeBar: isMap, modeBarButtons: tools,
  });
  const note = element("p", { className: "note part", hidden: true }, "This is only a part. Double-click for the whole.");
  box.append(note);
  box.on("plotly_relayout", (change) => {
    const keys = Object.keys(change).filter((key) => key.includes("range"));
    if (keys.length) note.hidden = !keys.some((key) => key.includes("range["));
  });
}

/** Returns text as a search compares it: without case, accents, or the commas within numbers. */
const plain = (text) =>
  text.normalize("NFD").replace(/\p{M}|(?<=\d),(?=\d{3}\b)/gu, "").toLowerCase().replace(/[^\S\t]+/g, " ");

/** Returns a pattern that finds these words. A number is never found within a longer one. */
function patternOf(words) {
  const escaped = words.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
  return new RegExp((/^\d/.test(words) ? "(?<![\\d.])" : "") + escaped + (/\d$/.test(words) ? "(?!\\d)" : ""));
}

/** Returns a column's text or figure in a row, or null. `part` may name an end of its range. */
function valueOf(column, row, part = "values") {
  const value = column[part][row];
  if (column.texts) return column.texts[value] || null;
  return value === null ? null : value / 10 ** column.digits;
}

function cellOf(column, row) {
  const value = valueOf(column, row);
  if (column.texts) return element("td", { className: column.name }, value ?? "");
  const text = (number) => (column.sign && number > 0 ? "+" : "") + figure(number, +column.digits) + column.suffix;
  const cell = element("td", { className: "n" }, value === null ? "" : text(value));
  if (column.low && column.low[row] !== column.high[row]) {
    cell.append(element("small", {}, ["low", "high"].map((end) => text(valueOf(column, row, end))).join(" to ")));
  }
  return cell;
}

/** A long table. It holds all its rows as data, and always says which of them it shows. */
class Listing {
  constructor(box, { columns, first, unit, choice }) {
    Object.assign(this, { box, columns, first, unit });
    this.named = Object.fromEntries(columns.map((column) => [column.name, column]));
    this.chosen = this.named[choice];
    this.rows = [...columns[0].values.keys()];
    const oninput = () => this.show();
    this.search = element("input", { type: "search", placeholder: "Search", ariaLabel: "Search the table", oninput });
    this.choice = element("select", { hidden: !this.chosen, ariaLabel: this.chosen?.label, oninput });
    this.choice.append(...(this.chosen?.texts ?? []).map((text) => new Option(text)), new Option("all"));
    this.more = element("button", { onclick: () => this.show((this.first *= 10)) }, "Show more");
    const exporter = element("button", { onclick: () => this.export() }, "Export as CSV");
    this.table = this.tableOf([]);
    this.table.className = "sortable";
    this.status = element("td", { colSpan: columns.length, className: "status", ariaLive: "polite" });
    [...this.table.rows[0].cells].forEach((heading, place) => {
      heading.append(element("button", {}, heading.firstChild));
      heading.onclick = () => this.sortBy(heading, columns[place]);
    });
    this.table.tHead.prepend(element("tr", {}, this.status)); // so every printed page has it
    box.append(element("p", { className: "tools" }, this.search, this.choice, exporter, this.more));
    box.append(element("div", { className: "scroll" }, this.table));
    this.show();
  }

  value(name, row) {
    return valueOf(this.named[name], row);
  }

  tableOf(rows) {
    const headings = this.columns.map((column) => element("th", { className: column.texts ? "" : "n" }, column.label));
    const lines = rows.map((row) => {
      const line = element("tr", {}, ...this.columns.map((column) => cellOf(column, row)));
      return Object.assign(line, { row });
    });
    const body = element("tbody");
    for (const line of lines) body.append(line);
    return element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  }

  /** Returns the rows that have the wanted words in one cell, by the first column that has them.
   * Failing that, they are the rows that have each word somewhere. "link 12" finds an id. */
  matching(rows, wanted) {
    const prefixes = this.columns.map((column) => (column.isId ? column.label + " " : ""));
    this.texts ??= [];
    const textOf = (row) =>
      (this.texts[row] ??= plain(this.columns.map((column, at) => prefixes[at] + (valueOf(column, row) ?? "")).join("\t")));
    const phrase = patternOf(wanted);
    const found = rows.filter((row) => phrase.test(textOf(row)));
    const place = new Map(found.map((row) => [row, textOf(row).split(phrase, 1)[0].split("\t").length]));
    if (found.length || /^(link|node|(from |to )?zone) \d+$/.test(wanted)) {
      return found.sort((one, other) => place.get(one) - place.get(other));
    }
    const words = wanted.split(/[ ,&]+/).map(patternOf);
    return rows.filter((row) => words.every((word) => word.test(textOf(row))));
  }

  sortBy(heading, column) {
    const sign = heading.ariaSort === "descending" ? 1 : -1;
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const compare = column.texts ? new Intl.Collator("en", { numeric: true }).compare : (a, b) => a - b;
    this.order = (one, other) => {
      const [a, b] = [valueOf(column, one), valueOf(column, other)];
      return a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b); // blanks last
    };
    this.show();
  }

  show() {
    const asked = this.search.value.trim();
    const chosen = this.chosen?.texts[this.choice.selectedIndex];
    const among = chosen ? this.rows.filter((row) => valueOf(this.chosen, row) === chosen) : this.rows;
    this.found = asked ? this.matching(among, plain(asked).replaceAll("\t", " ")) : [...among];
    if (this.order) this.found.sort(this.order);
    const shown = this.found.slice(0, this.first);
    this.table.tBodies[0].replaceWith(this.tableOf(shown).tBodies[0]);
    this.more.hidden = shown.length === this.found.length;
    const rows = `${figure(among.length)} row${among.length === 1 ? "" : "s"}${chosen ? ` of the period ${chosen}` : ""}`;
    this.status.textContent = [
      asked ? `The search for “${asked}” finds ${figure(this.found.length)} of ${rows}.` : `${rows}.`,
      this.more.hidden ? "" : `Only the first ${figure(shown.length)} are shown; the export has all.`,
      this.unit && `Figures are ${this.unit}.`,
    ].join(" ");
  }

  /** Saves all the rows that were found, whether or not they are shown. */
  export() {
    // A spreadsheet would run text that begins as a formula does.
    const quoted = (text) => `"${text.replace(/^(\s*[=+\-@]|[\t\r])/, "'$&").replaceAll('"', '""')}"`;
    const ends = { values: "", low: ", low", high: ", high" };
    const parts = this.columns.flatMap((column) => Object.keys(ends).filter((part) => column[part]).map((part) => [column, part]));
    const written = (value) => (typeof value === "string" ? quoted(value) : value);
    const line = (values, unit) => [...values, ...(this.unit ? [unit] : [])].map(written).join(",");
    const lines = this.found.map((row) => line(parts.map(([column, part]) => valueOf(column, row, part)), this.unit));
    lines.unshift(line(parts.map(([column, part]) => column.label + ends[part]), "Unit"));
    const file = new Blob(["\ufeff" + lines.join("\r\n")], { type: "text/csv" });
    element("a", { href: URL.createObjectURL(file), download: `${this.box.id}.csv` }).click();
  }
}

/** Lays the page out for paper or for the window. Charts are drawn again to their new width, and
 * a table that is too wide for the paper is shrunk. */
function layOut(isPaper) {
  document.body.classList.toggle("paper", isPaper);
  for (const box of all(".js-plotly-plot")) {
    if (!isPaper) Plotly.relayout(box, { width: null, autosize: true });
    else Plotly.relayout(box, { width: box.clientWidth, height: box.clientHeight });
  }
  for (const table of all("table")) {
    table.style.zoom = "";
    if (isPaper) table.style.zoom = Math.min(1, table.parentNode.clientWidth / table.offsetWidth);
  }
}
addEventListener("beforeprint", () => layOut(true));
addEventListener("afterprint", () => layOut(false));

for (const heading of all("section[id] h2")) {
  const { id, dataset } = heading.closest("section");
  document.querySelector("nav").append(element("a", { href: "#" + id }, dataset.short ?? heading.textContent));
}
const listings = {};
const drawn = Promise.all([
  ...all(".listing").map(async (box) => (listings[box.id] = new Listing(box, await dataOf(box)))),
  ...all(".chart").map(drawChart),
]).then(() => {
  for (const box of all(".scroll")) box.tabIndex = 0;
  document.body.classList.add("drawn");
});
