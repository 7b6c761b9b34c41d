// One path: its road-side units, and the vehicles on it. Strings only ever become text nodes.

const WIDTH = 1160, MARGIN = 90, TALLEST = 260, PER_ROW = 40, ROW_HEIGHT = 110, LABEL_ROOM = 112;

export function html(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const shorten = (text, most) => (text.length > most ? `…${text.slice(1 - most)}` : text);

function coordinates(position) {
  const [latitude, longitude] = String(position).split(",").map(parseFloat);
  return Number.isFinite(latitude + longitude) ? { latitude, longitude } : null;
}

// Evenly spaced, winding back and forth when there are many.
function diagram(rsus) {
  const step = (WIDTH - 2 * MARGIN) / Math.max(1, Math.min(rsus.length, PER_ROW) - 1);
  const points = rsus.map((_, n) => {
    const row = Math.floor(n / PER_ROW), along = (n % PER_ROW) * step;
    return { x: row % 2 ? WIDTH - MARGIN - along : MARGIN + along, y: row * ROW_HEIGHT };
  });
  return { points, note: "diagram" };
}

// To scale, and turned so that the line runs from left to right.
function map(rsus) {
  const places = rsus.map((rsu) => coordinates(rsu.position));
  if (places.length < 2 || places.includes(null)) return null;
  const [origin] = places, kilometres = 111.2;
  const flat = places.map(({ latitude, longitude }) => ({
    x: (((longitude - origin.longitude + 540) % 360) - 180) * Math.cos((origin.latitude * Math.PI) / 180) * kilometres,
    y: (origin.latitude - latitude) * kilometres,
  }));
  const far = flat.reduce((a, b) => (Math.hypot(b.x, b.y) > Math.hypot(a.x, a.y) ? b : a));
  if (!far.x && !far.y) return null;
  const turn = -Math.atan2(far.y, far.x), cos = Math.cos(turn), sin = Math.sin(turn);
  const xs = flat.map(({ x, y }) => x * cos - y * sin), ys = flat.map(({ x, y }) => x * sin + y * cos);
  const left = Math.min(...xs), top = Math.min(...ys);
  const width = Math.max(...xs) - left, height = Math.max(...ys) - top;
  const scale = Math.min((WIDTH - 2 * MARGIN) / width, TALLEST / height);
  const points = xs.map((x, n) => ({ x: WIDTH / 2 + (x - left - width / 2) * scale, y: (ys[n] - top) * scale }));
  return { points, north: (turn * 180) / Math.PI, note: `to scale, ${width.toFixed(1)} km across` };
}

export class Line {
  #rsus = new Map();
  #vehicles = new Map();

  // The drawing is made again only when this changes.
  static shape(path) {
    return JSON.stringify([path.id, path.rsus.map(({ rloc, name, position }) => [rloc, name, position])]);
  }

  constructor(path) {
    const { points, north, note } = map(path.rsus) ?? diagram(path.rsus);
    const height = Math.max(0, ...points.map(({ y }) => y)) + 130;
    const track = points.slice(1).map((to, n) => `M${points[n].x} ${points[n].y}L${to.x} ${to.y}`);
    this.picture = svg("svg", { class: "line", viewBox: `0 -72 ${WIDTH} ${height}`, role: "img" },
      svg("title", {}, `Path ${path.id}`), svg("path", { class: "track", d: track.join("") }));
    if (north !== undefined) {
      this.picture.append(svg("g", { class: "north", transform: `translate(${WIDTH - 18} -52)` },
        svg("path", { d: "M0 -12L6 9L0 5L-6 9Z", transform: `rotate(${north})` }), svg("text", { y: 28 }, "N")));
    }
    const labelled = [], radius = path.rsus.length > 20 ? 5 : 8;
    path.rsus.forEach((rsu, n) => {
      const { x, y } = points[n], name = String(rsu.name ?? rsu.rloc);
      const mark = svg("g", { class: "rsu", transform: `translate(${x} ${y})` },
        svg("title", {}, [rsu.name, rsu.rloc, rsu.position].filter(Boolean).join("\n")),
        svg("circle", { class: "halo", r: radius * 2.8 }), svg("circle", { class: "dot", r: radius }));
      if (!labelled.some((other) => Math.abs(other.x - x) < LABEL_ROOM && Math.abs(other.y - y) < 30)) {
        mark.append(svg("text", { y: 42 }, shorten(name, 16)));
        labelled.push(points[n]);
      }
      this.#rsus.set(rsu.rloc, { mark, x, y });
      this.picture.append(mark);
    });
    const key = [["copied", "Gets copies"], ["", "Answers probes"], ["unknown", "Not probed"], ["down", "Unreachable"]];
    this.card = html("section", "card",
      html("h2", "", `Path ${path.id}`, html("small", "", `${path.rsus.length} road-side units, ${note}`)),
      html("div", "scroll", this.picture),
      html("p", "legend", ...key.map(([kind, text]) => html("span", kind, text))));
  }

  update(path, vehicles) {
    const copied = new Set(vehicles.flatMap((vehicle) => vehicle.window ?? []));
    for (const { rloc, reachable } of path.rsus) {
      const { classList } = this.#rsus.get(rloc).mark;
      classList.toggle("copied", copied.has(rloc));
      classList.toggle("down", reachable === false);
      classList.toggle("unknown", typeof reachable !== "boolean" && !copied.has(rloc));
    }
    // Vehicles at one unit share a marker, which the first of them carries along.
    const groups = new Map();
    for (const vehicle of vehicles.filter(({ position }) => this.#rsus.has(position))) {
      groups.set(vehicle.position, [...(groups.get(vehicle.position) ?? []), vehicle]);
    }
    const markers = new Map();
    for (const [position, [first, ...others]] of groups) {
      const marker = this.#vehicles.get(first.eid) ?? this.picture.appendChild(svg("g", { class: "vehicle" }));
      const name = shorten(first.eid.replace(/\/(32|128)$/, ""), 18) + (others.length ? ` +${others.length}` : "");
      const label = { forward: `${name} ▸`, backward: `◂ ${name}` }[first.direction] ?? name;
      const half = label.length * 4.2 + 10, { x, y } = this.#rsus.get(position);
      marker.replaceChildren(svg("rect", { x: -half, y: -54, width: 2 * half, height: 28, rx: 9 }),
        svg("path", { d: "M-7 -27L0 -17L7 -27Z" }), svg("text", { y: -35 }, label));
      marker.classList.toggle("missing", [first, ...others].every(({ lost }) => lost));
      marker.style.transform = `translate(${x}px, ${y}px)`;
      markers.set(first.eid, marker);
    }
    for (const [eid, marker] of this.#vehicles) if (!markers.has(eid)) marker.remove();
    this.#vehicles = markers;
  }
}
