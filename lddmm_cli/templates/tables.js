"use strict";
// The table of specimens.

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const numeric = heading.classList.contains("number");
    const sign = { ascending: -1, descending: 1 }[heading.getAttribute("aria-sort")] ?? (numeric ? -1 : 1);
    const order = (a, b) => {
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent; // Blanks go last, either way.
      return sign * (numeric ? a.dataset.value - b.dataset.value : collator.compare(a.textContent, b.textContent));
    };
    table.tBodies[0].append(...[...table.tBodies[0].rows].sort((a, b) => order(a.cells[column], b.cells[column])));
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  }));
  headings[1].setAttribute("aria-sort", "descending");
}

// The rows are one stop for Tab, and the arrows move among them. `choose` is told of each.
function makeChoosable(table, choose) {
  const rows = () => [...table.tBodies[0].rows].filter((row) => row.querySelector("button"));
  const mark = (row) => rows().forEach((each) => {
    each.classList.toggle("chosen", each === row);
    each.querySelector("button").tabIndex = each === row ? 0 : -1;
  });
  const pick = (row) => {
    if (!row?.querySelector("button")) return;
    mark(row);
    row.querySelector("button").focus();
    choose(row);
  };
  table.tBodies[0].addEventListener("click", (event) => pick(event.target.closest("tr")));
  table.tBodies[0].addEventListener("keydown", (event) => {
    const [all, at] = [rows(), rows().indexOf(event.target.closest("tr"))];
    const next = { ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: all.length - 1 }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    pick(all[next]);
  });
  mark(rows()[0]);
}
