// Sorting and searching for the table of units. Cells are only ever set as text.
(async () => {
  const PAGE = 1000;
  const table = document.querySelector("table.units");
  const [search, count, more] = ["search", "count", "more"].map((id) => document.getElementById(id));
  const bytes = Uint8Array.from(atob(document.getElementById("data").textContent), (c) => c.charCodeAt(0));
  const unpacked = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const columns = (await new Response(unpacked).text()).split("\n").map((line) => line.split("\t"));
  const heads = [...table.tHead.rows[0].cells];
  const labels = columns.filter((_, c) => heads[c].classList.contains("label"));
  const names = columns[0].map((_, i) => labels.map((column) => column[i]).join(" ").toLowerCase());
  const collator = new Intl.Collator(undefined, { numeric: true });
  const order = columns[0].map((_, i) => i);
  let shown = PAGE;

  function draw() {
    const wanted = search.value.trim().toLowerCase();
    const found = order.filter((i) => names[i].includes(wanted));
    const body = document.createElement("tbody");
    for (const i of found.slice(0, shown)) {
      const row = body.insertRow();
      columns.forEach((column, c) =>
        Object.assign(row.insertCell(), { textContent: column[i], className: heads[c].className }));
    }
    table.tBodies[0].replaceWith(body);
    count.textContent = `Showing ${body.rows.length.toLocaleString("en")} of ${found.length.toLocaleString("en")}`;
    more.hidden = found.length <= shown;
  }

  function sort(c) {
    const sign = heads[c].ariaSort === "ascending" ? -1 : 1;
    heads.forEach((head) => head.removeAttribute("aria-sort"));
    heads[c].ariaSort = sign > 0 ? "ascending" : "descending";
    const text = columns[c];
    const values = text.map((cell) => parseFloat(cell.replaceAll(",", "").replace("inf", "Infinity")));
    const compare = heads[c].classList.contains("label")
      ? (a, b) => collator.compare(text[a], text[b])
      : (a, b) => values[a] - values[b] || 0;
    order.sort((a, b) => (text[a] === "") - (text[b] === "") || sign * compare(a, b));
    draw();
  }

  heads.forEach((head, c) => head.addEventListener("click", () => sort(c)));
  search.addEventListener("input", () => { shown = PAGE; draw(); });
  more.addEventListener("click", () => { shown += PAGE; draw(); });
  search.hidden = false;
  draw();
})();
