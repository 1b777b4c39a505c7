// Polls status.json and shows it. Whatever comes from there is added as text, never as markup.
import { drawRing, highlightNode } from "./ring.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 8000;
const CHART_MS = 120000;
const CHAINS_MAX = 256;
const HUES = 10;
const STATES = ["ok", "rebalancing", "degraded", "unavailable"];
const HEALTH_TONES = {
  up: "ok", draining: "rebalancing", leaving: "rebalancing", down: "unavailable",
  unreachable: "unavailable", wiped: "unavailable", unknown: "",
};
const NOTHING = "–";

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const samples = []; // of status.self, oldest first
const shown = new Map();
let answeredAt;
let hoveredId;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Redrawing would end a selection or a tooltip, so it is done only when the facts have changed.
function ifChanged(part, facts, draw) {
  const text = JSON.stringify(facts);
  if (shown.get(part) !== text) draw();
  shown.set(part, text);
}

// Words for numbers.

const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const whole = (number) => Math.round(number).toLocaleString("en");
const percent = (share) => `${(100 * share).toFixed(1)}%`;

function bytes(amount) {
  const units = ["B", "KB", "MB", "GB", "TB", "PB", "EB"];
  let unit = 0;
  for (; amount >= 1000; unit++) amount /= 1024;
  return `${amount.toFixed(amount < 10 && unit > 0 ? 1 : 0)} ${units[unit]}`;
}

function duration(ms) {
  const seconds = Math.ceil(ms / 1000);
  const [days, hours, minutes] = [86400, 3600, 60].map((each) => Math.floor(seconds / each));
  if (days > 0) return `${days} d ${hours % 24} h`;
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

function microseconds(us) {
  return us < 1e3 ? `${us} µs` : us < 1e6 ? `${us / 1e3} ms` : `${us / 1e6} s`;
}

// A, B, ... Z, AA, AB, ...
function letters(index) {
  return (index < 26 ? "" : letters(Math.floor(index / 26) - 1)) +
    String.fromCharCode(65 + (index % 26));
}

// The cluster.

const isAway = (node) => ["down", "unreachable", "wiped"].includes(node.health);

// Numbers compare by value, so that 10.0.0.9 comes before 10.0.0.10.
const collator = new Intl.Collator("en", { numeric: true });
const sortedByName = (nodes) => [...nodes].sort((a, b) => collator.compare(a.name, b.name));

// They stay in the order that chains refer to them by, but get their letters in that of the table.
function labelNodes(status) {
  const nodes = (status.nodes ?? []).map((node) => ({
    ...node, name: node.peer_address || node.client_address || "lone node",
    letter: "·", hue: "front",
  }));
  sortedByName(nodes).filter((node) => node.role !== "front").forEach((node, index) => {
    node.letter = letters(index);
    node.hue = isAway(node) ? "down" : `hue${index % HUES}`;
  });
  return nodes;
}

const shareCopied = (move) => (move?.total_bytes ? move.copied_bytes / move.total_bytes : 0);

function resolveChains(status, nodes) {
  const moves = new Map(status.moves?.map((move) => [move.range, move]));
  const nearlyDone = 0.95;

  return (status.chains ?? []).map((chain) => {
    const copies = chain.members.map((place, i) =>
      ({ node: nodes[place], done: i < chain.synced ? 1 : nearlyDone }));
    if (chain.joiner !== null) {
      const done = Math.min(shareCopied(moves.get(chain.range)), nearlyDone);
      copies.push({ node: nodes[chain.joiner], done });
    }
    return { range: chain.range, state: chain.state, copies, wanted: status.copies_wanted };
  });
}

// Counts the copies that are whole, on nodes that answer.
function copiesCaption(chains, wanted) {
  const counts = chains.map((chain) =>
    chain.copies.filter(({ node, done }) => done === 1 && !isAway(node)).length);
  const fewest = Math.min(...counts);
  const noun = wanted === 1 ? "copy" : "copies";

  if (fewest >= wanted) return `${wanted} ${noun}${chains.length > 1 ? " of each" : ""}`;
  return `${counts.every((count) => count === fewest) ? "" : "some have "}` +
    `${fewest} of ${wanted} ${noun}`;
}

// What a warning has between backticks is a command.
function warningNotice(text, state) {
  const parts = text.split(/`([^`]*)`/).map((part, i) => (i % 2 ? element("code", "", part) : part));
  return element("p", `notice ${state === "unavailable" ? state : "degraded"}`,
    element("b", "", "Warning: "), ...parts);
}

function badge(node, done = 1) {
  const made = element("span", `badge ${node.hue}${done < 1 ? " joining" : ""}`, node.letter);
  made.title = node.name;
  return made;
}

function bar(share, hue) {
  const fill = element("i", hue);
  fill.style.width = percent(Math.min(share, 1));
  return element("span", "bar", fill);
}

// A long name wraps beside its badge.
function nameCell(node, note = "") {
  return element("td", "name", element("div", "", badge(node),
    element("span", "", node.name, element("small", "", note))));
}

function spaceCell(node, status) {
  if (node.role === "front") return element("td", "", NOTHING);
  const capacity =
    node.id === status.self.id ? status.self.stats.store_capacity_bytes : node.capacity_bytes;
  const used = node.used_bytes === null ? "?" : bytes(node.used_bytes);
  return element("td", "", bar(capacity ? node.used_bytes / capacity : 0, node.hue),
    `${used} of ${bytes(capacity)}`, element("small", "", node.durable ? "" : "RAM"));
}

function nodeRow(node, status) {
  const holds = node.role !== "front";
  const notes = [
    node.id === status.self.id && "this node",
    status.manager && node.peer_address === status.manager && "manager",
  ].filter(Boolean);
  const row = element("tr", "",
    nameCell(node, notes.join(", ")),
    element("td", "", node.role),
    Object.assign(element("td", "zone", node.zone ?? NOTHING), { title: node.zone ?? "" }),
    element("td", `health ${HEALTH_TONES[node.health] ?? "degraded"}`, node.health),
    element("td", "number", holds ? percent(node.ring_share) : NOTHING),
    element("td", "number", !holds ? NOTHING : node.items === null ? "?" : whole(node.items)),
    spaceCell(node, status));

  row.title = `id ${node.id}, clients at ${node.client_address ?? "no port"}, ` +
    `in ${plural(node.ranges, "chain")} and the head of ${node.heads}`;
  if (holds) row.dataset.id = node.id;
  return row;
}

function voterRow(voter) {
  const notes = [
    voter.leader && "etcd's leader",
    !voter.member && "not a member",
    voter.restart_due && "about to restart etcd",
  ].filter(Boolean);
  const tone = { voting: "ok", unreachable: "unavailable" }[voter.state] ?? "degraded";
  return element("tr", "",
    element("td", "name", element("span", "", voter.peer_address),
      element("small", "", notes.join(", "))),
    element("td", `health ${tone}`, voter.state));
}

function tallyOf({ voting, members, needed, spare }) {
  const outlook = voting < needed ? `and ${needed} are needed to elect a manager`
                                  : `so ${spare || "no more"} may fail`;
  return `${voting} of ${members} voting, ${outlook}`;
}

function showVoters(voters) {
  byId("voters-panel").hidden = !voters;
  byId("tally").textContent = voters ? tallyOf(voters) : "";
  byId("voters").replaceChildren(...(voters?.nodes ?? []).map(voterRow));
}

function moveRow(move, chain) {
  const [from, to] = chain.copies.slice(-2).map((copy) => copy.node);
  return element("tr", "",
    element("td", "", element("code", "", move.range)),
    nameCell(from),
    nameCell(to),
    element("td", "", bar(shareCopied(move), to.hue), move.total_bytes === 0 ? "starting" :
      `${Math.floor(100 * shareCopied(move))}% of ${bytes(move.total_bytes)}`),
    element("td", "number", move.left_ms === null ? "?" : duration(move.left_ms)));
}

function showMoves({ moves = [], waiting_copies: waiting = 0 }, chains) {
  const byRange = new Map(chains.map((chain) => [chain.range, chain]));
  byId("moves-panel").hidden = moves.length + waiting === 0;
  byId("waiting").textContent = `${moves.length} under way, ${waiting} waiting`;
  byId("moves").replaceChildren(...moves.map((move) => moveRow(move, byRange.get(move.range))));
}

function showChains(chains) {
  const worstFirst = [...chains].sort((a, b) => STATES.indexOf(b.state) - STATES.indexOf(a.state));
  byId("chain-count").textContent = "head first" +
    (chains.length > CHAINS_MAX ? `; the worst ${CHAINS_MAX} of ${chains.length}` : "");
  byId("chains").replaceChildren(...worstFirst.slice(0, CHAINS_MAX).map((chain) =>
    element("li", chain.state, element("code", "", chain.range),
      ...chain.copies.map(({ node, done }) => badge(node, done)),
      element("small", "", chain.state === "ok" ? "" : chain.state))));
}

function summaryOf(status, chains) {
  if (!status.nodes) return "This node has not joined a cluster yet: see its log.";
  const troubles = STATES.slice(1).reverse().flatMap((state) => {
    const count = chains.filter((chain) => chain.state === state).length;
    return count === 0 ? [] : [`${count} of ${plural(chains.length, "range")} ${state}`];
  });
  const nodes = !status.manager ? "A lone node" : `${plural(status.nodes_up, "data node")} up` +
    (status.nodes_down > 0 ? `, ${status.nodes_down} down` : "");
  return [nodes, ...troubles].join(" · ");
}

function footerOf({ self, cluster, epoch, manager, map_store: store }) {
  return [
    `fawnd ${self.version}`,
    self.cluster_name,
    cluster && `cluster ${cluster}`,
    cluster && `epoch ${epoch}`,
    manager && `map kept in ${store === "etcd" ? "etcd" : "a file"}`,
  ].filter(Boolean).join(" · ");
}

function showState(state, tone = state) {
  document.title = `${state} · fawnd`;
  byId("state").textContent = state;
  byId("state").className = `pill ${tone}`;
}

function showCluster(status) {
  const nodes = labelNodes(status);
  const chains = resolveChains(status, nodes);
  const state = status.state ?? "joining";
  const captions = status.nodes
    ? [plural(chains.length, "range"), copiesCaption(chains, status.copies_wanted)] : [];
  const drawn = chains.map((chain) =>
    [chain.range, chain.state, chain.copies.map(({ node, done }) => [node.id, node.hue, done])]);

  showState(state);
  byId("summary").textContent = summaryOf(status, chains);
  ifChanged("footer", footerOf(status), () => byId("footer").replaceChildren(footerOf(status)));
  ifChanged("warnings", [state, status.warnings], () => byId("warnings").replaceChildren(
    ...(status.warnings ?? []).map((text) => warningNotice(text, state))));
  ifChanged("nodes", [nodes, status.manager], () => byId("nodes").replaceChildren(
    ...sortedByName(nodes).map((node) => nodeRow(node, status))));
  ifChanged("ring", [state, captions, drawn], () => {
    drawRing(byId("ring"), chains, state, captions);
    highlightNode(byId("ring"), hoveredId);
    showChains(chains);
  });
  ifChanged("voters", [status.voters], () => showVoters(status.voters));
  showMoves(status, chains);
}

// This node's traffic, from the differences between samples.

function between(older, newer) {
  const seconds = (newer.uptime_ms - older.uptime_ms) / 1000;
  const gain = (name) => newer.stats[name] - older.stats[name];
  const buckets = (kind) => newer.latency[kind].map((count, i) => count - older.latency[kind][i]);
  return {
    gain, buckets,
    rate: (name) => gain(name) / seconds,
    requestRate: (kind) => sum(buckets(kind)) / seconds,
  };
}

// A histogram knows only the bucket.
function percentile(buckets, bounds, share) {
  let left = share * sum(buckets);
  if (left === 0) return NOTHING;
  const index = buckets.findIndex((count) => (left -= count) <= 0);
  return index < bounds.length ? `≤ ${microseconds(bounds[index])}`
                               : `> ${microseconds(bounds.at(-1))}`;
}

function showTiles(self) {
  const last = samples.length > 1 ? between(samples.at(-2), self) : undefined;
  const lookups = last ? last.gain("get_hits") + last.gain("get_misses") : 0;
  const latency = (kind) => last && percentile(last.buckets(kind), self.latency.bounds_us, 0.99);
  const tile = (name, value, note = "", tone = "") => element("div", tone,
    element("dt", "", name), element("dd", "", value ?? NOTHING, element("small", "", note)));

  byId("tiles").replaceChildren(
    tile("Reads a second", last && whole(last.requestRate("read")),
      lookups > 0 ? `${Math.floor(100 * last.gain("get_hits") / lookups)}% hits` : ""),
    tile("Writes a second", last && whole(last.requestRate("write"))),
    tile("Errors a second", last && whole(Math.ceil(last.rate("server_errors"))), "",
      last?.gain("server_errors") > 0 ? "unavailable" : ""),
    tile("Connections", whole(self.stats.curr_connections)),
    tile("99% of reads", latency("read")),
    tile("99% of writes", latency("write")),
    tile("Log appends", last && `${bytes(last.rate("store_appended_bytes"))}/s`),
    tile("Evictions a second", last && whole(last.rate("local_evictions"))));
}

// The chart is as wide as the time that the page has been open, up to CHART_MS.
function showChart(self) {
  const spanMs = self.uptime_ms - (samples[1] ?? self).uptime_ms;
  const steps = samples.slice(1).map((sample, i) => {
    const { requestRate } = between(samples[i], sample);
    const x = 600 * (1 - (self.uptime_ms - sample.uptime_ms) / Math.max(spanMs, 1));
    return { x, reads: requestRate("read"), writes: requestRate("write") };
  });
  const peak = Math.max(0, ...steps.flatMap((step) => [step.reads, step.writes]));

  for (const kind of ["reads", "writes"])
    byId(kind).setAttribute("points",
      steps.map((step) => `${step.x},${98 - 94 * step[kind] / (peak || 1)}`).join(" "));
  byId("chart-scale").textContent =
    spanMs > 0 ? `last ${duration(spanMs)}, peak ${whole(peak)} a second` : "";
}

function showTraffic(self) {
  if (samples.at(-1)?.started_at !== self.started_at) samples.length = 0;
  if (!(samples.at(-1)?.uptime_ms >= self.uptime_ms)) samples.push(self);
  while (samples.length > 2 && samples[1].uptime_ms < self.uptime_ms - CHART_MS) samples.shift();
  byId("self").textContent = `up ${duration(self.uptime_ms)}` +
    (self.role === "back" ? "; a back-end has no clients, so see a front for requests" : "");
  showTiles(samples.at(-1));
  showChart(samples.at(-1));
}

// Polling.

function showContact(failure) {
  const since = answeredAt ? ` Below is its answer at ${answeredAt.toLocaleTimeString()}.` : "";
  document.body.classList.toggle("stale", failure !== undefined);
  byId("lost").hidden = failure === undefined;
  byId("lost").textContent = failure ? `This node does not answer: ${failure}.${since}` : "";
  if (failure) showState("no answer", "unavailable");
}

async function fetchStatus() {
  const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

async function poll() {
  const status = await fetchStatus().catch((error) => showContact(error.message));
  setTimeout(poll, POLL_MS);
  if (status === undefined) return;
  answeredAt = new Date();
  showContact();
  showCluster(status);
  showTraffic(status.self);
}

function hover(id) {
  hoveredId = id;
  highlightNode(byId("ring"), id);
}

byId("nodes").addEventListener("mouseover",
  (event) => hover(event.target.closest("tr")?.dataset.id));
byId("nodes").addEventListener("mouseleave", () => hover(undefined));
poll();
