// Make what is wider than the page fit it, so that nothing hides behind a scroll bar.

function room(element) {
  let block = element.parentElement;
  while (getComputedStyle(block).display.startsWith("inline")) block = block.parentElement;
  const style = getComputedStyle(block);
  return block.clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight);
}

function fitTable(table) {
  const headings = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent.trim());
  for (const cell of table.querySelectorAll("tbody td")) {
    cell.dataset.heading = headings[cell.cellIndex] ? `${headings[cell.cellIndex]}: ` : "";
  }
  const tooWide = () => table.scrollWidth > room(table) + 1;
  table.classList.remove("tight", "stacked");
  // Sentences squeezed into narrow columns are as hard to read as a table that is cut off.
  const wordy = [...table.querySelectorAll("td")].some((cell) => cell.textContent.length > 70);
  if (tooWide()) table.classList.add("tight");
  if (tooWide() || (wordy && room(table) < 450)) {
    table.classList.remove("tight");
    table.classList.add("stacked");
  }
}

function shrink(element, width, available) {
  element.dataset.size ??= element.style.fontSize; // MathJax sets a size of its own.
  element.style.fontSize = element.dataset.size;
  const share = available() / width();
  if (share < 1) element.style.fontSize = `${0.96 * share * parseFloat(getComputedStyle(element).fontSize)}px`;
}

function fit() {
  for (const block of document.querySelectorAll("article div.math")) {
    const formula = block.querySelector("mjx-math, svg");
    const number = block.querySelector(".eqno");
    const available = () => block.clientWidth - (number ? number.offsetWidth + 8 : 0);
    if (formula) shrink(formula.parentElement, () => formula.getBoundingClientRect().width, available);
  }
  document.querySelectorAll("article table").forEach(fitTable);
  for (const word of document.querySelectorAll("article code span.pre")) {
    shrink(word, () => word.getBoundingClientRect().width, () => room(word) - 10);
  }
  document.body.dataset.fitted = "yes";
}

addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  fit();
  dispatchEvent(new Event("fitted"));
  addEventListener("resize", fit);
});
