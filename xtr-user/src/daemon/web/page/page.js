// Polls the node and shows its state. Strings only ever become text nodes.

import { Line, html, svg } from "./line.js";

const POLL_MS = 250, RATE_MS = 2000, HISTORY = 120;
const DROPS = "dropped", FORWARDED = "forwarded";
const PACKETS = [FORWARDED, "datapath", "slow_path", "passed"];

const byId = (id) => document.getElementById(id);
const number = (n) => (n === undefined ? "–" : Math.round(n).toLocaleString("en"));
const words = (name) => String(name ?? "–").replaceAll("_", " ");
const sum = (rows, key) => rows.reduce((total, row) => total + row[key], 0);

let lines = new Map(), samples = [];
const history = { forwarded: [], dropped: [] };

function duration(ms) {
  if (typeof ms !== "number") return "–";
  const units = [[864e5, "d"], [36e5, "h"], [6e4, "min"], [1e3, "s"]];
  const [size, unit] = units.find(([size]) => ms >= 2 * size) ?? [1, "ms"];
  return `${Math.floor(ms / size)} ${unit}`;
}

function table(id, heading, rows, { empty = "", total = rows.length } = {}) {
  const row = (tag, cells) => html("tr", "", ...cells.map((cell) => html(tag, "", ...[cell].flat())));
  const parts = rows.length ? [html("table", "", row("th", heading), ...rows.map((r) => row("td", r)))] : [];
  const note = total > rows.length ? `And ${number(total - rows.length)} more.` : rows.length ? "" : empty;
  if (note) parts.push(html("p", "empty", note));
  byId(id).hidden = !parts.length;
  const place = byId(id).querySelector(".rows");
  // Text that the reader has selected stays until they let go of it.
  if (getSelection().isCollapsed || !getSelection().containsNode(place, true)) place.replaceChildren(...parts);
}

// Every counter that has counted, with its rate over the last moments.
function rates(counters) {
  const now = performance.now();
  samples.push({ now, counters });
  while (samples.length > 2 && now - samples[1].now >= RATE_MS) samples.shift();
  const [old] = samples, seconds = (now - old.now) / 1000 || 1;
  return Object.entries(counters).flatMap(([section, values]) =>
    Object.entries(values ?? {}).filter(([, total]) => total > 0).map(([name, total]) => (
      { section, name, total, rate: Math.max(0, total - (old.counters[section]?.[name] ?? 0)) / seconds })));
}

function tile(label, value, { bad = false, trend = [] } = {}) {
  const top = Math.max(1, ...trend);
  const points = trend.map((rate, n) => `${(n * 100) / Math.max(1, trend.length - 1)},${29 - (27 * rate) / top}`);
  const plot = svg("svg", { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": true },
    svg("polyline", { points: points.join(" ") }));
  return html("div", "card tile", html("span", "", label), html("b", bad ? "bad" : "", value), plot);
}

function showLines({ paths, vehicles }) {
  const drawn = new Map();
  for (const path of paths) {
    const shape = Line.shape(path), line = lines.get(shape) ?? new Line(path);
    line.update(path, vehicles.filter((vehicle) => vehicle.path === path.id));
    drawn.set(shape, line);
  }
  if ([...drawn.keys()].join() !== [...lines.keys()].join()) {
    byId("lines").replaceChildren(...[...drawn.values()].map((line) => line.card));
  }
  lines = drawn;
}

function show(state) {
  const { node, vehicles, stations, paths, totals, handovers = [] } = state;
  byId("node").textContent = [node.roles.join(", "), `version ${node.version}`, `up ${duration(node.uptime_s * 1000)}`,
    ...(state.positions ? [] : ["coordinates hidden"])].join("  ·  ");

  const counted = rates(state.counters).filter(({ section }) => section !== "web");
  const isDrop = ({ section, name }) => section.endsWith(DROPS) || name.startsWith(DROPS);
  const drops = counted.filter(isDrop), rest = counted.filter((row) => !isDrop(row));
  const now = { forwarded: sum(rest.filter(({ section }) => section === FORWARDED), "rate"), dropped: sum(drops, "rate") };
  if (samples.length > 1) for (const key in now) history[key] = [...history[key], now[key]].slice(-HISTORY);
  const health = new Map(paths.flatMap(({ rsus }) => rsus.map(({ rloc, reachable }) => [rloc, reachable !== false])));
  const down = [...health.values()].filter((up) => !up).length;
  byId("tiles").replaceChildren(
    tile("Vehicles", number(totals.vehicles || totals.stations)),
    tile("Road-side units unreachable", health.size ? `${down} of ${health.size}` : "–", { bad: down > 0 }),
    tile("Packets forwarded a second", number(now.forwarded), { trend: history.forwarded }),
    tile("Drops a second", number(now.dropped), { bad: now.dropped >= 0.5, trend: history.dropped }));

  showLines(state);
  table("vehicles", ["EID", "Path", "At", "Direction", "Window", "Hand-overs", "Evidence", "Age"], vehicles.map((v) => [
    v.eid, v.path ?? "–", v.position ? `${v.lost ? "last seen at " : ""}${v.position}` : "not seen yet", words(v.direction),
    (v.window ?? []).map((rloc) => html("span", "chip", rloc)), number(v.handovers), words(v.evidence), duration(v.age_ms),
  ]), { total: totals.vehicles });
  table("stations", ["EID", "MAC address", "Interface", "Last heard"],
    stations.map((s) => [s.eid, s.mac ?? "–", s.interface ?? "–", duration(s.age_ms)]), { total: totals.stations });
  const givenUp = (counts) => Object.entries(counts).filter(([, n]) => n > 0).map(([limit, n]) => `${number(n)} by ${words(limit)}`);
  table("handovers", ["Vehicle", "From", "To", "Age", "Gap", "Radio's round trip", "Released", "Fetched", "Given up"], handovers.map((h) => [
    h.vehicle, h.from ?? "–", h.to ?? "–", duration(h.age_ms), duration(h.gap_ms), duration(h.delay_ms),
    number(h.released), number(h.fetched), givenUp(h.given_up).join(", ") || "0",
  ]), { total: totals.handovers });
  const counterRow = ({ section, name, rate, total }) => [
    section === DROPS ? words(name) : `${words(section)}: ${words(name)}`, number(rate), number(total)];
  const packets = PACKETS.flatMap((section) => rest.filter((row) => row.section === section));
  table("traffic", ["Outcome", "A second", "In all"], packets.map(counterRow), { empty: "No packet has come yet." });
  table("control", ["Event", "A second", "In all"], rest.filter((row) => !packets.includes(row)).map(counterRow));
  table("drops", ["Reason", "A second", "In all"], drops.map(counterRow), { empty: "Nothing has been dropped." });
}

async function poll() {
  let state;
  try {
    const response = await fetch("state.json", { signal: AbortSignal.timeout(5000) });
    if (response.ok) state = await response.json();
  } catch {
    // The heading says so, and the last state stays in view.
  }
  setTimeout(poll, state && !document.hidden ? POLL_MS : 2000);
  document.body.classList.toggle("lost", !state);
  const status = state ? "Live" : "The node does not answer";
  if (byId("link").textContent !== status) byId("link").textContent = status;
  if (state) show(state);
}

poll();
