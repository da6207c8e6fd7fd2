// Sorts the table by the column whose heading is clicked. Empty cells always come last.
"use strict";

const body = document.querySelector("tbody");
const collator = new Intl.Collator("en", { numeric: true });

function compare(first, second, direction) {
  if (first === "" || second === "") return (first === "") - (second === "");
  const gap = Number(first) - Number(second);
  return direction * (Number.isNaN(gap) ? collator.compare(first, second) : gap);
}

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement;
    const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    const value = (row) => {
      const cell = row.cells[heading.cellIndex];
      return cell.dataset.value ?? cell.textContent;
    };
    body.append(...[...body.rows].sort((a, b) => compare(value(a), value(b), direction)));
  });
}
