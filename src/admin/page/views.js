// Each view loads its data, and gives a function that draws it.

import { chart } from "./chart.js";
import { ago, count, element, empty, figures, sorted, table, time, withBar } from "./parts.js";

/**
 * @typedef {{ calls: number, total_ms: number, p50_ms: number | null, p99_ms: number | null, rows: number, errors: number,
 *   cache_hits: number }} Counts
 * @typedef {Counts & { id: string, sql: string, middlewares: string[] }} Statement
 * @typedef {{ middleware: string, shadow: boolean, diff: { mark: string, text: string }[] }} Step
 * @typedef {{ formatted: string, steps: Step[] }} Detail
 * @typedef {{ kind: string, middleware?: string | null, code?: string, reason?: string, sql: string, count: number,
 *   seconds_ago?: number }} Finding
 * @typedef {Counts & { value: string, is_other?: boolean }} Tenant
 * @typedef {{ name: string, shadow: boolean, rewrites: number, refusals: number }} Link
 * @typedef {{ database: string, middleware: string, line: number, message: string, is_fault: boolean }} Fault
 * @typedef {{ client: string, reason: string, seconds: number }} Pin
 * @typedef {{ size: number, idle: number, active: number, waiting: number, timeouts: number, pinned: number, pins: Pin[] }} Pool
 * @typedef {{ clients: number, key: string, seconds: Counts[], chain: Link[], faults: Fault[], pool: Pool | null }} Overview
 *
 * @typedef {{ get: (path: string) => Promise<any>, redraw: () => void, reload: () => void }} Page
 * @typedef {(search: string) => { note: string, content: HTMLElement }} Draw
 * @typedef {{ searches?: string, load: (page: Page) => Promise<Draw> }} View
 */

/**
 * @template Row
 * @typedef {import("./parts.js").Column<Row>} Column
 */

const MOST_ROWS = 200;
const orders = {
  statements: { label: "Total time", descending: true },
  findings: { label: "Finding", descending: false },
  tenants: { label: "Total time", descending: true },
};
/** @type {Set<string>} */
const opened = new Set();

/** @type {(number: number, tone?: string) => HTMLElement} */
const unlessZero = (number, tone = "span") => (number ? element(tone, count(number)) : element("span.quiet", "–"));

/** @type {(key: "calls" | "total_ms", format: (value: number) => string) => (row: Counts, rows: Counts[]) => HTMLElement} */
const share = (key, format) => (row, rows) => withBar(format(row[key]), row[key] / Math.max(...rows.map((other) => other[key])));

/** @type {Column<Counts>[]} */
const COUNTS = [
  { label: "Calls", kind: "number", sortBy: (row) => row.calls, show: share("calls", count) },
  { label: "Total time", kind: "number", sortBy: (row) => row.total_ms, show: share("total_ms", time) },
  { label: "p50", kind: "number", sortBy: (row) => row.p50_ms ?? 0, show: (row) => time(row.p50_ms) },
  { label: "p99", kind: "number", sortBy: (row) => row.p99_ms ?? 0, show: (row) => time(row.p99_ms) },
  { label: "Rows", kind: "number", sortBy: (row) => row.rows, show: (row) => unlessZero(row.rows) },
  { label: "Errors", kind: "number", sortBy: (row) => row.errors, show: (row) => unlessZero(row.errors, "span.bad") },
  { label: "Cache hits", kind: "number", sortBy: (row) => row.cache_hits, show: (row) => unlessZero(row.cache_hits) },
];

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 * @param {{ order: import("./parts.js").Order, redraw: () => void, detail?: (row: Row) => HTMLElement | undefined }} options
 * @param {{ text: (row: Row) => string, note: string, nothing: HTMLElement }} words
 * @returns {Draw}
 */
function listing(rows, columns, options, { text, note, nothing }) {
  return (search) => {
    const terms = search.toLowerCase().split(/\s+/);
    const found = rows.filter((row) => terms.every((term) => text(row).toLowerCase().includes(term)));
    const shown = sorted(found, columns, options.order).slice(0, MOST_ROWS);
    const instead = rows.length ? empty("Nothing matches", "Try fewer words, or press Escape.") : nothing;
    const content = element("section.card", shown.length ? table(shown, columns, options) : instead);
    return { note: shown.length < rows.length ? `${count(shown.length)} of ${count(rows.length)} shown` : note, content };
  };
}

/** @type {(number: number, noun: string) => string} */
const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @type {(detail: Detail) => HTMLElement} */
function steps({ formatted, steps }) {
  /** @type {(title: string, lines: HTMLElement[]) => HTMLElement} */
  const pane = (title, lines) => element("div", element("h3", title), element("pre", ...lines));
  /** @type {(line: Step["diff"][number]) => HTMLElement} */
  const line = ({ mark, text }) => element({ "+": "ins", "-": "del" }[mark] ?? "span", text);
  const panes = steps.map((step) => pane(step.shadow ? `${step.middleware}, in shadow, would` : step.middleware, step.diff.map(line)));
  const unchanged = () => pane("No middleware changes it", [element("span", formatted.trimEnd())]);
  return element("div.steps", ...(panes.length ? panes : [unchanged()]));
}

/** @type {View["load"]} */
async function statements({ get, redraw, reload }) {
  /** @type {Statement[]} */
  const rows = await get("statements");
  const open = rows.filter((row) => opened.has(row.id));
  /** @type {Map<string, Detail>} */
  const details = new Map(await Promise.all(open.map(async ({ id }) => /** @type {const} */ ([id, await get(`statements/${id}`)]))));
  /** @type {(row: Statement) => HTMLElement} */
  const opener = (row) => {
    if (row.id === "other") return element("span.quiet", "Other shapes, which are rare");
    const button = element("button.opener", element("code.sql", row.sql));
    button.id = `shape-${row.id}`;
    button.setAttribute("aria-expanded", String(opened.has(row.id)));
    button.addEventListener("click", () => {
      if (!opened.delete(row.id)) opened.add(row.id);
      reload();
    });
    const tags = row.middlewares.map((name) => element("span.tag", name));
    return element("div", button, tags.length > 0 && element("div.tags", ...tags));
  };
  /** @type {(row: Statement) => HTMLElement | undefined} */
  const detail = (row) => {
    const found = details.get(row.id);
    return found && steps(found);
  };
  /** @type {Column<Statement>[]} */
  const columns = [{ label: "Statement", kind: "main", sortBy: (row) => row.sql, show: opener }, ...COUNTS];
  return listing(rows, columns, { order: orders.statements, redraw, detail }, {
    text: (row) => `${row.sql} ${row.middlewares.join(" ")}`,
    note: rows.length ? `${several(rows.length, "shape")}, ${several(rows.reduce((sum, row) => sum + row.calls, 0), "call")}` : "",
    nothing: empty("No statements yet", "Point a connection string at arelay and run a query. It shows here within two seconds."),
  });
}

/** @type {Record<string, string>} */
const TONES = { refused: "bad", "would refuse": "warn", "N+1": "info", "would change": "plain", other: "plain" };

/** @type {View["load"]} */
async function findings({ get, redraw }) {
  /** @type {Finding[]} */
  const rows = await get("findings");
  /** @type {(row: Finding) => string} */
  const reason = (row) => [row.middleware, row.reason].filter(Boolean).join(": ") + (row.code ? ` (${row.code})` : "");
  /** @type {Column<Finding>[]} */
  const columns = [
    { label: "Finding", sortBy: (row) => Object.keys(TONES).indexOf(row.kind), show: (row) => element(`span.tag.${TONES[row.kind]}`, row.kind) },
    { label: "Reason and statement", kind: "main", sortBy: reason, show: (row) => element("div", reason(row), element("code.sql.quiet", row.sql)) },
    { label: "Times", kind: "number", sortBy: (row) => row.count, show: (row) => count(row.count) },
    { label: "Last", kind: "number", sortBy: (row) => -(row.seconds_ago ?? Infinity), show: (row) => row.seconds_ago !== undefined && ago(row.seconds_ago) },
  ];
  const blocking = rows.filter((row) => row.kind === "would refuse").length;
  const ready = rows.some((row) => row.kind === "would change") ? "No middleware in shadow would have refused anything." : "";
  return listing(rows, columns, { order: orders.findings, redraw }, {
    text: (row) => `${row.kind} ${reason(row)} ${row.sql}`,
    note: blocking ? `Enforcing what is in shadow would refuse ${several(blocking, "shape")}.` : ready,
    nothing: empty("No findings", "Refusals and N+1 queries show here. To try a policy before you enforce it, give it shadow = true."),
  });
}

/** @type {View["load"]} */
async function tenants({ get, redraw }) {
  /** @type {[Tenant[], Overview]} */
  const [rows, { key }] = await Promise.all([get("tenants"), get("overview")]);
  /** @type {(row: Tenant) => HTMLElement} */
  const name = (row) => (row.is_other ? element("span.quiet", "Other values, which are rare") : element("code.sql", row.value));
  /** @type {Column<Tenant>[]} */
  const columns = [{ label: key, kind: "main", sortBy: (row) => row.value, show: name }, ...COUNTS];
  return listing(rows, columns, { order: orders.tenants, redraw }, {
    text: (row) => row.value,
    note: rows.length ? several(rows.length, "value") : "",
    nothing: empty(`No statement has had a ${key}`, `Run SET arelay.${key} = '…' first, or choose another key under [admin].`),
  });
}

/** @type {Record<string, string>} */
const PIN_REASONS = {
  listen: "It listens on a channel",
  lock: "It holds a session lock",
  temporary: "It has temporary objects",
  cursor: "It has a held cursor",
  statement: "It has a statement that cannot move",
  lasting: "It has state that nothing undoes",
  unknown: "The server could not be asked",
};

/** @type {(pool: Pool | null) => HTMLElement[]} */
function poolParts(pool) {
  if (!pool) return [element("p", 'Each client has its own connection. To share them, set mode = "transaction" under [pool].')];
  const all = { Active: pool.active, Idle: pool.idle, Pinned: pool.pinned, Waiting: pool.waiting, "Timed out": pool.timeouts };
  const pins = table(pool.pins, [
    { label: "Pinned client", kind: "main", show: (pin) => element("div", pin.client, element("div.quiet", PIN_REASONS[pin.reason])) },
    { label: "Since", kind: "number", show: (pin) => ago(pin.seconds) },
  ]);
  return [figures(Object.entries(all).map(([label, number]) => [label, count(number)])), pool.pinned ? pins : element("p", "No client is pinned.")];
}

/** @type {View["load"]} */
async function overview({ get }) {
  /** @type {Overview} */
  const { clients, seconds, chain, faults, pool } = await get("overview");
  const recent = seconds.slice(-10);
  /** @type {(key: "calls" | "errors" | "total_ms") => number} */
  const sum = (key) => recent.reduce((all, second) => all + second[key], 0);
  const totals = figures([
    ["Clients", count(clients)],
    ["Statements/s", count(sum("calls") / (recent.length || 1))],
    ["Errors/s", count(sum("errors") / (recent.length || 1))],
    ["Mean time", time(sum("calls") ? sum("total_ms") / sum("calls") : null)],
  ]);
  /** @type {(label: string, tone: string, key: keyof Counts) => import("./chart.js").Series} */
  const series = (label, tone, key) => ({ label, tone, values: seconds.map((second) => second[key]) });
  const links = table(chain, [
    { label: "Middleware", kind: "main", show: (link) => element("div", element("code", link.name), " ", link.shadow && element("span.tag.warn", "shadow")) },
    { label: "Changed", kind: "number", show: (link) => unlessZero(link.rewrites) },
    { label: "Refused", kind: "number", show: (link) => unlessZero(link.refusals, link.shadow ? "span" : "span.bad") },
  ]);
  const flaws = table(faults, [
    { label: "Kind", show: (fault) => element(fault.is_fault ? "span.tag.bad" : "span.tag.warn", fault.is_fault ? "fault" : "warning") },
    { label: "Message", kind: "main", show: (fault) => `${fault.middleware}: ${fault.message}` },
    { label: "Database", kind: "number", show: (fault) => fault.database },
    { label: "Line", kind: "number", show: (fault) => String(fault.line) },
  ]);
  const content = element(
    "div.grid",
    element("section.card.wide", totals),
    chart("Statements a second", [series("all", "first", "calls"), series("errors", "failed", "errors")], count),
    chart("Latency", [series("p50", "first", "p50_ms"), series("p99", "second", "p99_ms")], time),
    element("section.card", element("h2", "Chain"), chain.length ? links : element("p", "It is empty. Name middlewares in chain.")),
    element("section.card", element("h2", pool ? `Pool of ${pool.size} for each user and database` : "Pool"), ...poolParts(pool)),
    element("section.card.wide", element("h2", "Faults in policies"), faults.length ? flaws : element("p", "None in the databases that clients have used.")),
  );
  return () => ({ note: "", content });
}

/** @type {Record<string, View>} */
export const VIEWS = {
  statements: { searches: "Search statements", load: statements },
  findings: { searches: "Search findings", load: findings },
  tenants: { searches: "Search values", load: tenants },
  overview: { load: overview },
};
