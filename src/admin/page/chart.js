// Lines over the last minutes.

import { element, time } from "./parts.js";

/** @typedef {{ label: string, tone: string, values: (number | null)[] }} Series */

/** @type {(name: string, attributes: Record<string, string>) => SVGElement} */
function drawn(name, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  return made;
}

/**
 * The next round number, whose half is round too.
 * @type {(largest: number) => number}
 */
function ceiling(largest) {
  const power = 10 ** Math.floor(Math.log10(largest || 1));
  return power * ([1, 2, 4, 6, 8].find((step) => step * power >= largest) ?? 10);
}

/**
 * @param {string} title
 * @param {Series[]} all Each with a value for every second, the newest last.
 * @param {(value: number) => string} format
 * @returns {HTMLElement}
 */
export function chart(title, all, format) {
  const top = ceiling(Math.max(0, ...all.flatMap((series) => series.values.map((value) => value ?? 0))));
  const seconds = 60 * Math.max(1, Math.ceil((all[0]?.values.length ?? 0) / 60));
  const svg = drawn("svg", { viewBox: `0 0 ${seconds} 100`, preserveAspectRatio: "none", role: "img" });
  svg.setAttribute("aria-label", `${title}, up to ${format(top)}`);
  svg.append(drawn("path", { class: "rules", d: [0, 50, 100].map((y) => `M0 ${y}H${seconds}`).join("") }));
  for (const { tone, values } of all.toReversed()) {
    // A second without a value is a gap, and one between two gaps a dot.
    const steps = values.map((value, place) => {
      const point = `${seconds - values.length + place + 1} ${100 - (100 * (value ?? 0)) / top}`;
      if (value === null) return "";
      return (values[place - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
    });
    svg.append(drawn("path", { class: tone, d: steps.join("") }));
  }
  const legend = element("span.legend", ...all.map(({ label, tone }) => element(`span.${tone}`, label)));
  const scale = element("div.scale", ...[top, top / 2, 0].map((value) => element("span", format(value))));
  const ages = element("div.ages", element("span", `${time(seconds * 1000)} ago`), element("span", "now"));
  return element("section.card", element("h2", title, legend), element("div.chart", scale, svg, ages));
}
