// Polls the API and fills the page. The address's fragment holds the chosen pipeline and key.

import { chart } from "./chart.js";
import { html, moment, number, show } from "./elements.js";

const REFRESH_MS = 1000, TYPING_MS = 200, PATIENCE_MS = 15000;
const LISTED = 50;
const search = document.getElementById("search");

let models = null; // by pipeline; asked for again after an outage, since the config may have changed
let listed = {}; // the last search, kept while its pipeline's keys seem unchanged
let round = new AbortController();
let timer;

async function get(path, query = {}) {
  // Not relative to the document, whose address may hold a password that fetch refuses.
  const url = new URL(`${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const signal = AbortSignal.any([round.signal, AbortSignal.timeout(PATIENCE_MS)]);
  const reply = await fetch(url, { signal });
  const body = await reply.json();
  if (!reply.ok && ![404, 503].includes(reply.status)) throw new Error(body.error);
  return body;
}

const ask = (pipeline, what, query) => get(`api/v1/pipelines/${encodeURIComponent(pipeline.name)}/${what}`, query);
const link = (pipeline, key) => `#${new URLSearchParams({ pipeline: pipeline.name, ...(key && { key }) })}`;
const total = (pipeline, field) => pipeline.partitions.reduce((sum, each) => sum + each[field], 0);
const quiet = (text, more = "") => html("span", { class: `quiet ${more}` }, text);
const badge = ({ type, severity }) => html("span", { class: `badge ${severity}`, title: severity }, type);
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

function showPipelines(pipelines, chosen) {
  const rows = pipelines.map((each) => {
    const lagKnown = each.partitions.length && each.partitions.every(({ lag }) => lag !== null);
    const state = each.ready ? quiet(each.model) : html("span", { class: "badge warning" }, "not ready");
    const cells = [each.rate, lagKnown ? total(each, "lag") : null, total(each, "keys")];
    return html(
      "tr",
      { "aria-current": each === chosen },
      html("td", {}, html("a", { href: link(each) }, each.name, " ", state)),
      ...cells.map((value) => html("td", {}, number(value, 3))),
    );
  });
  show("pipelines", ...rows);
}

function holding({ partitions, partition_count: count }) {
  if (!partitions.length) return "This worker holds no partition of this pipeline.";
  if (partitions.length === count) return `This worker holds every key${count > 1 ? `, in all ${count} partitions` : ""}.`;
  const held = `partition${partitions.length > 1 ? "s" : ""} ${partitions.map((each) => each.partition).join(", ")}`;
  return `Of ${count} partitions, this worker holds ${held}. For other keys, open another worker's console.`;
}

/** Returns the key to show: the chosen one, or else the first. */
async function showKeys(pipeline, chosenKey) {
  const text = search.value;
  const question = JSON.stringify([pipeline.name, text]);
  const census = JSON.stringify(pipeline.partitions.map(({ partition, keys }) => [partition, keys]));
  const age = Date.now() - listed.at;
  if (listed.question !== question || age > (listed.census === census ? 30 : text ? 5 : 0) * REFRESH_MS) {
    listed = { question, census, at: Date.now(), ...(await ask(pipeline, "keys", { search: text, limit: LISTED })) };
  }
  const shown = chosenKey ?? listed.keys[0]?.key;
  // Keep to that key, whatever is typed or arrives next.
  if (shown && !chosenKey) history.replaceState(null, "", link(pipeline, shown));
  const items = listed.keys.map(({ key, partition }) => {
    const where = quiet(pipeline.partition_count > 1 ? `partition ${partition}` : "");
    return html("li", {}, html("a", { href: link(pipeline, key), "aria-current": key === shown }, html("bdi", {}, key), where));
  });
  const none = text ? "No key on this worker matches." : "No keys yet.";
  show("keys-title", `Keys of ${pipeline.name}`);
  show("holding", holding(pipeline));
  show("keys", ...items);
  show("keys-note", listed.more ? `Showing ${LISTED}. Type more to narrow them.` : items.length ? "" : none);
  return shown;
}

async function showAlerts(pipelines) {
  const replies = await Promise.all(pipelines.map((each) => ask(each, "alerts", { limit: LISTED })));
  const rank = (alert) => ["critical", "warning", "info"].indexOf(alert.severity);
  const alerts = replies.flatMap(({ alerts = [] }, i) => alerts.map((alert) => ({ ...alert, pipeline: pipelines[i] })));
  const items = alerts.sort((a, b) => rank(a) - rank(b)).slice(0, LISTED).map((alert) => {
    const since = quiet(`${alert.pipeline.name} · ${alert.severity} since ${moment(alert.time)}`, "below");
    return html("li", {}, html("a", { href: link(alert.pipeline, alert.key) }, html("bdi", {}, alert.key), badge(alert), since));
  });
  const count = replies.reduce((sum, reply) => sum + (reply.total ?? 0), 0);
  const troubles = replies.flatMap(({ error }, i) => (error ? [`Unknown for ${pipelines[i].name}: ${error}.`] : []));
  show("alert-count", count ? number(count) : "");
  show("alerts", ...items);
  show("alerts-note", troubles.join(" ") || (count > items.length ? `Showing ${items.length}.` : count ? "" : "None on this worker."));
}

async function showKey(pipeline, key) {
  const model = models[pipeline.name];
  const replies = key ? await Promise.all(["estimate", "history"].map((what) => ask(pipeline, what, { key }))) : [{}, {}];
  const [{ estimate, alerts = [], error }, { points = [] }] = replies;
  let note = key ? "This key has no estimate yet." : model.summary;
  if (error) note = sentence(error);
  if (estimate) note = `${pipeline.name} · ${pipeline.model} model · as of ${moment(estimate.time)}`;
  const outputs = model.outputs.filter(() => estimate).map(({ name, unit, description }) => {
    const value = estimate[name];
    const shown = typeof value === "string" ? moment(value) : number(value);
    return html("div", { title: description }, html("dt", { class: "quiet" }, name), html("dd", {}, shown, quiet(unit)));
  });
  show("key", key ?? "No key chosen");
  show("key-alerts", ...alerts.map(badge));
  show("key-note", note);
  show("estimate", ...outputs);
  show("chart", ...(points.length ? chart(model, points, document.getElementById("chart").clientWidth) : []));
  show("chart-note", points.length ? "The chart starts when a key is opened, and grows with each reading. Bands are 90%." : "");
}

async function refresh() {
  clearTimeout(timer);
  round.abort();
  const mine = (round = new AbortController());
  if (document.hidden && models) return;
  let trouble = null;
  try {
    const { pipelines, error } = await get("api/v1/pipelines");
    if (error) throw new Error(error);
    models ??= await get("console/models");
    const chosen = new URLSearchParams(location.hash.slice(1));
    const pipeline = pipelines.find(({ name }) => name === chosen.get("pipeline")) ?? pipelines[0];
    showPipelines(pipelines, pipeline);
    await Promise.all([showAlerts(pipelines), showKeys(pipeline, chosen.get("key")).then((key) => showKey(pipeline, key))]);
  } catch (error) {
    trouble = error;
  }
  if (mine.signal.aborted) return;
  if (trouble) [models, listed] = [null, {}];
  document.body.classList.toggle("stale", Boolean(trouble));
  show("connection", trouble ? `Not updating: ${trouble.message}` : "Live");
  timer = setTimeout(refresh, REFRESH_MS);
}

function refreshSoon() {
  clearTimeout(timer);
  round.abort();
  timer = setTimeout(refresh, TYPING_MS);
}

search.addEventListener("input", refreshSoon);
addEventListener("resize", refreshSoon);
addEventListener("hashchange", ({ oldURL }) => {
  const [before, now] = [new URL(oldURL), location].map(({ hash }) => new URLSearchParams(hash.slice(1)));
  if (before.get("pipeline") !== now.get("pipeline")) search.value = "";
  if (now.has("key")) document.getElementById("key").scrollIntoView({ block: "nearest" });
  refresh();
});
document.addEventListener("visibilitychange", refresh);
show("worker", location.host);
refresh();
