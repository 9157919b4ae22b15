// Charts: this gateway's traffic as it happens, from its metrics, and the account's usage, from the ledger.

import { api, bytes, h, send, table } from "./common.js";

const INTERVAL = 1000;
const POINTS = 60;
const HOURS = 7 * 24;

/** @typedef {(name: string, labels?: RegExp) => number} Sum */

/** @returns {Promise<{time: number, sum: Sum}>} */
async function scrape() {
  const lines = [...(await send("GET", "../metrics")).responseText.matchAll(/^bucketgate_(\w+)(\{.*\})? (\S+)$/gm)];
  const sum = (name, labels = /^/) =>
    lines.filter((line) => line[1] === name && labels.test(line[2] ?? "")).reduce((total, line) => total + Number(line[3]), 0);
  return { time: performance.now(), sum };
}

/** @param {number} rate */
const perSecond = (rate) => `${rate.toLocaleString(undefined, { maximumFractionDigits: 1 })}/s`;

/** @param {string} start */
const axis = (start) => h("div", { class: "row axis quiet" }, h("span", {}, start), h("span", { class: "end" }, "now"));

/**
 * A chart of how fast counters grow.
 * @param {string} title @param {(rate: number) => string} format @param {Record<string, (sum: Sum) => number>} series
 */
function rateChart(title, format, series) {
  const lines = Object.entries(series).map(([name, read], index) => ({
    name,
    read,
    rates: [],
    shape: h("polyline", { class: `series-${index}` }),
    legend: h("span", { class: `series-${index}` }, name),
  }));
  const peak = h("span", { class: "quiet end" });
  const drawing = { class: "chart", viewBox: `0 -2 ${POINTS - 1} 104`, preserveAspectRatio: "none", "aria-hidden": "true" };
  const element = h("section", { class: "card stack", "aria-label": title },
    h("div", { class: "row" }, h("h2", {}, title), peak),
    h("svg", drawing, ...lines.map((line) => line.shape)),
    axis("1 minute ago"),
    h("div", { class: "row" }, ...lines.map((line) => line.legend)));
  const add = (before, after) => {
    for (const line of lines) {
      // A restart sets the counters back.
      const grown = Math.max(0, line.read(after.sum) - line.read(before.sum));
      line.rates = [...line.rates, (grown * 1000) / (after.time - before.time)].slice(-POINTS);
      line.legend.textContent = `${line.name} ${format(line.rates.at(-1))}`;
    }
    const top = Math.max(...lines.flatMap((line) => line.rates));
    peak.textContent = `Peak ${format(top)}`;
    for (const { shape, rates } of lines) {
      const points = rates.map((rate, index) => `${POINTS - rates.length + index},${100 * (1 - rate / (top || 1))}`);
      shape.setAttribute("points", points.join(" "));
    }
  };
  return { element, add };
}

/** @param {{hour: string, payer: string, totals: Record<string, number>}[]} rows @returns {Node[]} */
function usage(rows) {
  const start = (Math.floor(Date.now() / 3600e3) - HOURS + 1) * 3600e3;
  const hours = Array(HOURS).fill(0);
  const payers = new Map();
  for (const { hour, payer, totals } of rows) {
    hours[Math.min(HOURS - 1, Math.max(0, (Date.parse(hour) - start) / 3600e3))] += totals.requests;
    const sum = payers.get(payer) ?? { requests: 0, bytes_in: 0, bytes_out: 0 };
    for (const name in sum) sum[name] += totals[name];
    payers.set(payer, sum);
  }
  const top = Math.max(...hours);
  const bars = hours.map((count, x) => h("rect", { x, width: 0.8, y: 1 - count / (top || 1), height: count / (top || 1) }));
  const byHour = h("section", { class: "card stack", "aria-label": "Requests by hour" },
    h("div", { class: "row" }, h("h2", {}, "Requests by hour"), h("span", { class: "quiet end" }, `Peak ${top.toLocaleString()}`)),
    h("svg", { class: "chart series-0", viewBox: `0 0 ${HOURS} 1`, preserveAspectRatio: "none", "aria-hidden": "true" }, ...bars),
    axis("7 days ago"),
    h("p", { class: "quiet" }, "Paid by this account, or made to its buckets"));

  const moved = (sum) => sum.bytes_in + sum.bytes_out;
  const sorted = [...payers].sort(([, a], [, b]) => moved(b) - moved(a));
  const body = h("tbody", {}, ...sorted.map(([payer, sum]) => h("tr", {},
    h("td", { class: "name" }, payer),
    ...[sum.requests.toLocaleString(), bytes(sum.bytes_in), bytes(sum.bytes_out)].map((text) => h("td", { class: "number" }, text)),
    h("td", { class: "wide" }, h("svg", { class: "bar", viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": "true" },
      h("rect", { width: moved(sum) / (moved(sorted[0][1]) || 1), height: 1 }))))));
  const columns = [["Payer"], ["Requests", "number"], ["In", "number"], ["Out", "number"], ["Bytes moved", "wide"]];
  const byPayer = h("section", { class: "card stack", "aria-label": "Usage by payer" },
    h("h2", {}, "Usage by payer, last 7 days"),
    rows.length ? table(columns, body) : h("p", { class: "quiet" }, "The ledger has nothing for this account."));
  return [byHour, byPayer];
}

/** @param {import("./main.js").Place} place @returns {Promise<Node[]>} */
export async function activity({ signal }) {
  const charts = [
    rateChart("Requests", perSecond, {
      All: (sum) => sum("requests_total"),
      "Refused or failed": (sum) => sum("requests_total", /status="[45]/),
    }),
    rateChart("Traffic", (rate) => `${bytes(rate)}/s`, {
      Sent: (sum) => sum("sent_bytes_total"),
      Received: (sum) => sum("received_bytes_total"),
    }),
    rateChart("Cache", perSecond, {
      Hits: (sum) => sum("cache_requests_total", /"(hit|stale)"/),
      Misses: (sum) => sum("cache_requests_total", /"(miss|partial|revalidated)"/),
    }),
  ];
  const note = h("p", { class: "quiet" });
  let before = null;
  async function sample() {
    if (signal.aborted) return;
    try {
      const after = await scrape();
      if (before) charts.forEach((chart) => chart.add(before, after));
      before = after;
      note.textContent = "Requests, traffic and cache are for all callers of this gateway, measured while this page is open.";
    } catch (error) {
      note.textContent = `No metrics. ${error.message}`;
    }
    setTimeout(sample, INTERVAL);
  }
  await sample();
  const [byHour, byPayer] = await api("usage").then(usage, (error) => [h("p", { class: "card" }, `No usage. ${error.message}`), ""]);
  return [h("h1", {}, "Activity"), note, h("div", { class: "halves" }, ...charts.map((chart) => chart.element), byHour), byPayer];
}
