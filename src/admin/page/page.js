// Chooses the view, asks for the token, and keeps what is shown current.

import { element } from "./parts.js";
import { VIEWS } from "./views.js";

const INTERVAL_MS = 2000;

/** @type {(selector: string) => HTMLElement} */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

const search = Object.assign(document.createElement("input"), { type: "search", id: "search" });
const note = element("span");
const toolbar = element("div.toolbar", search, note);
const content = element("div");
toolbar.hidden = true;
find("main").append(toolbar, content);

/** @type {import("./views.js").Draw | undefined} */
let draw;
let isPaused = false;
let isPressed = false;
let loads = 0;

class NeedsToken extends Error {}

/** @type {import("./views.js").Page["get"]} */
async function get(path) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (response.status === 401) throw new NeedsToken();
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @type {() => void} */
function redraw() {
  if (!draw) return;
  const focused = document.activeElement?.id;
  const drawn = draw(search.value);
  note.textContent = drawn.note;
  content.replaceChildren(drawn.content);
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

/** @type {(problem: unknown) => void} */
function showProblem(problem) {
  const needsToken = problem instanceof NeedsToken;
  const isFirst = needsToken && find("#login").hidden;
  find("#login").hidden = !needsToken;
  find("#wrong").hidden = !sessionStorage.getItem("token");
  find("main").hidden = needsToken;
  find("#problem").hidden = !problem || needsToken;
  find("#problem").textContent = "arelay does not answer. What is shown may be old, and the page keeps trying.";
  if (isFirst) find("#token").focus();
}

/** @type {() => Promise<void>} */
async function reload() {
  const asked = location.hash.slice(1);
  const name = Object.hasOwn(VIEWS, asked) ? asked : "statements";
  const [view, number] = [VIEWS[name], ++loads];
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null;
  }
  try {
    const loaded = await view?.load({ get, redraw, reload });
    // A later load may have overtaken it.
    if (number !== loads) return;
    draw = loaded;
    toolbar.hidden = !view?.searches;
    search.ariaLabel = view?.searches ?? "";
    search.placeholder = `${view?.searches}  ( / )`;
    showProblem(null);
    redraw();
  } catch (problem) {
    if (number === loads) showProblem(problem);
  }
}

/** @type {() => Promise<void>} */
async function keepCurrent() {
  // Drawing anew would undo a selection or a click.
  const isBusy = isPressed || document.getSelection()?.isCollapsed === false;
  if (!isPaused && !isBusy && !document.hidden && find("#login").hidden) await reload();
  setTimeout(keepCurrent, INTERVAL_MS);
}

search.addEventListener("input", redraw);
addEventListener("pointerdown", () => (isPressed = true));
addEventListener("pointerup", () => (isPressed = false));
addEventListener("pointercancel", () => (isPressed = false));
addEventListener("hashchange", () => {
  search.value = "";
  reload();
});
addEventListener("keydown", (event) => {
  if (event.key === "/" && !(event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    search.focus();
  }
});
find("#pause").addEventListener("click", () => {
  isPaused = !isPaused;
  find("#pause").ariaPressed = String(isPaused);
  find("#pause").textContent = isPaused ? "Paused" : "Live";
});
find("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", /** @type {HTMLInputElement} */ (find("#token")).value);
  reload();
});
keepCurrent();
