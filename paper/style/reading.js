// Aids to reading: a number's code unfolds, figures enlarge, and print and search are legible.

function unfoldCell(address) {
  const cell = document.getElementById(address.slice(1));
  if (!cell?.classList.contains("cell")) return;
  for (const code of cell.querySelectorAll("details.above-input")) code.open = true;
  cell.scrollIntoView({ behavior: "instant" });
}

function enlarge(image) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.className = "enlarged";
  dialog.append(Object.assign(new Image(), { src: image.src, alt: image.alt }));
  dialog.addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.remove());
  dialog.showModal();
}

// The dark theme's pale text would vanish on paper.
let themeOnScreen = null;
function setPrinting(printing) {
  const page = document.documentElement.dataset;
  if (printing) themeOnScreen ??= page.theme;
  if (themeOnScreen) page.theme = printing ? "light" : themeOnScreen;
  if (!printing) themeOnScreen = null;
}

const LETTERS = {
  alpha: "α", gamma: "γ", delta: "δ", zeta: "ζ", eta: "η", theta: "θ", kappa: "κ", lambda: "λ", mu: "μ",
  pi: "π", rho: "ρ", sigma: "σ", tau: "τ", phi: "φ", psi: "ψ", cap: "∩", propto: "∝", prod: "∏", ge: "≥", log: "log",
};

function withoutTex(formula) {
  return formula.replace(/\\([a-zA-Z]+|.)/g, (_, name) => LETTERS[name] ?? "").replace(/[{}_]/g, "");
}

// Search takes its excerpts from a page's source, where formulas are still TeX.
function cleanExcerpts() {
  const toText = Search.htmlToText;
  Search.htmlToText = (html, anchor) => {
    const page = new DOMParser().parseFromString(html, "text/html");
    for (const part of page.querySelectorAll("div.math, .cell_input, summary, .onlyprint, .bd-header-article")) part.remove();
    for (const formula of page.querySelectorAll("span.math")) formula.textContent = withoutTex(formula.textContent);
    return toText(page.documentElement.outerHTML, anchor);
  };
}

addEventListener("DOMContentLoaded", () => {
  if (typeof Search !== "undefined") cleanExcerpts();
  for (const link of document.querySelectorAll("a.number[href^='#']")) {
    link.addEventListener("click", () => unfoldCell(link.hash));
  }
  for (const image of document.querySelectorAll("article img")) {
    image.tabIndex = 0;
    image.addEventListener("click", () => enlarge(image));
    image.addEventListener("keydown", (event) => event.key === "Enter" && enlarge(image));
  }
});
addEventListener("fitted", () => unfoldCell(location.hash)); // Only then has the page its final height.
addEventListener("hashchange", () => unfoldCell(location.hash));
addEventListener("beforeprint", () => setPrinting(true));
addEventListener("afterprint", () => setPrinting(false));
matchMedia("print").addEventListener("change", (event) => setPrinting(event.matches));
