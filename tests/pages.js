// What a reader would find wrong with the page as it is laid out. Returns a list of faults.
() => {
  const faults = [];
  const article = document.querySelector("article");
  const quote = (element) => `${element.tagName} "${element.textContent.trim().slice(0, 50)}"`;
  for (const folded of article.querySelectorAll("details")) folded.open = true;

  const page = document.documentElement;
  if (page.scrollWidth > page.clientWidth) faults.push("the page scrolls sideways");
  const edge = article.getBoundingClientRect().right + 2;
  for (const element of article.querySelectorAll("table, pre, img, mjx-math, code, .sig")) {
    if (element.getBoundingClientRect().right > edge) faults.push(`overflow: ${quote(element)}`);
  }
  for (const element of article.querySelectorAll("div, pre, table")) {
    const clips = getComputedStyle(element).overflowX !== "visible";
    if (clips && element.scrollWidth > element.clientWidth + 2) faults.push(`hidden part: ${quote(element)}`);
  }
  for (const image of article.querySelectorAll("img")) {
    if (!image.naturalWidth) faults.push(`no image: ${image.alt}`);
  }

  for (const heading of article.querySelectorAll("h2, h3")) {
    const entry = `.bd-sidebar-secondary a[href="#${heading.parentElement.id}"]`;
    if (!document.querySelector(entry)) faults.push(`not in the contents: ${quote(heading)}`);
  }

  for (const math of article.querySelectorAll(".math")) {
    const formula = math.querySelector("mjx-math");
    if (!formula || math.querySelector("mjx-merror, [mathcolor=red]")) faults.push(`formula: ${quote(math)}`);
    else if (parseFloat(getComputedStyle(formula).fontSize) < 10) faults.push(`tiny formula: ${quote(math)}`);
  }
  const texts = document.createTreeWalker(article, NodeFilter.SHOW_TEXT);
  for (let node; (node = texts.nextNode()); ) {
    if (node.parentElement.closest(".math, script, style")) continue;
    if (!node.parentElement.closest("pre, code") && /\$|\{\{|\{(eq|numref|cite)|\\\(|\?\?/.test(node.data)) {
      faults.push(`raw markup: ${quote(node.parentElement)}`);
    }
    for (const word of node.data.matchAll(/[\p{L}\d_]{2,}/gu)) {
      const range = document.createRange();
      range.setStart(node, word.index);
      range.setEnd(node, word.index + word[0].length);
      const tops = [...range.getClientRects()].filter((box) => box.width).map((box) => box.top);
      if (Math.max(...tops) - Math.min(...tops) > 5) faults.push(`broken word: ${word[0]}`);
    }
  }
  return faults;
}
