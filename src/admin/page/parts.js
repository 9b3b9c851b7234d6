// What the views are built from. Data only ever becomes text nodes.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @param {string} name A tag, and after dots its classes.
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function element(name, ...children) {
  const [tag = "div", ...classes] = name.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children.flatMap((child) => (child ? [child] : [])));
  return made;
}

/** @type {(number: number) => string} */
export const count = (number) =>
  number.toLocaleString("en", number < 100_000 ? { maximumFractionDigits: 1 } : { notation: "compact", maximumFractionDigits: 1 });

/** @type {(ms: number | null) => string} */
export function time(ms) {
  if (ms === null) return "–";
  const units = /** @type {const} */ ([[3_600_000, "h"], [60_000, "min"], [1000, "s"], [0, "ms"]]);
  const [size, unit] = units.find(([least]) => ms >= least) ?? [0, "ms"];
  return `${(ms / (size || 1)).toLocaleString("en", { maximumSignificantDigits: ms < 100 ? 2 : 3 })} ${unit}`;
}

/** @type {(seconds: number) => string} */
export const ago = (seconds) => (seconds < 3 ? "now" : `${time(seconds * 1000)} ago`);

/** @type {(title: string, advice: string) => HTMLElement} */
export const empty = (title, advice) => element("p.empty", element("strong", title), advice);

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} label
 * @property {(row: Row, rows: Row[]) => Child} show
 * @property {(row: Row) => number | string} [sortBy]
 * @property {"main" | "number"} [kind]
 */

/** @typedef {{ label: string, descending: boolean }} Order */

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 * @param {Order} order
 * @returns {Row[]}
 */
export function sorted(rows, columns, order) {
  const key = columns.find((column) => column.label === order.label)?.sortBy ?? (() => 0);
  return rows.toSorted((a, b) => (Number(key(a) > key(b)) - Number(key(a) < key(b))) * (order.descending ? -1 : 1));
}

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 * @param {{ order?: Order, redraw?: () => void, detail?: (row: Row) => Child }} [options]
 * @returns {HTMLElement}
 */
export function table(rows, columns, { order, redraw, detail } = {}) {
  const heads = columns.map(({ label, sortBy, kind }) => {
    const head = element(kind ? `th.${kind}` : "th", label);
    head.setAttribute("scope", "col");
    if (!order || !sortBy) return head;
    const button = element("button", label);
    button.id = `sort-${label}`;
    button.addEventListener("click", () => {
      order.descending = order.label === label ? !order.descending : kind === "number";
      order.label = label;
      redraw?.();
    });
    head.replaceChildren(button);
    if (order.label === label) head.setAttribute("aria-sort", order.descending ? "descending" : "ascending");
    return head;
  });
  const bodies = rows.map((row) => {
    const cells = columns.map(({ label, show, kind }) => {
      const cell = element(kind ? `td.${kind}` : "td", show(row, rows));
      cell.dataset.label = label;
      return cell;
    });
    const more = detail?.(row);
    const wide = more && element("td", more);
    if (wide) wide.setAttribute("colspan", String(columns.length));
    return element("tbody", element("tr", ...cells), wide && element("tr.detail", wide));
  });
  return element("table", element("thead", element("tr", ...heads)), ...bodies);
}

/**
 * A text, over a bar for its share of the largest.
 * @type {(text: string, share: number) => HTMLElement}
 */
export function withBar(text, share) {
  const bar = element("span.bar");
  bar.style.width = `${Math.round(100 * (share || 0))}%`;
  return element("span", text, bar);
}

/** @type {(figures: [string, string][]) => HTMLElement} */
export const figures = (figures) =>
  element("dl", ...figures.map(([label, value]) => element("div", element("dt", label), element("dd", value))));
