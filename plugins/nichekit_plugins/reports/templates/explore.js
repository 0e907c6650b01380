// Users' text reaches the page only through textContent and the canvas.
const $ = id => document.getElementById(id), data = JSON.parse($("data").textContent);
const frames = data.frames.map(frame => ({
  ...frame, ids: unpack(frame.ids, "i4"), axes: new Map(frame.axes.map(([name, text]) => [name, unpack(text)])),
}));
const final = frames.at(-1), names = [...final.axes.keys()], finalRows = new Map(Array.from(final.ids, (id, row) => [id, row]));
const fields = data.fields.map(field => ({ ...field, numbers: field.texts || unpack(field.numbers, field.kind) }));
const scene = data.scene && sceneOf(data.scene), MARGIN = { left: 62, right: 14, top: 42, bottom: 40 };
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COLOURS = Array.from({ length: 65 }, (_, i) => {
  const from = VIRIDIS[Math.min(3, i >> 4)], to = VIRIDIS[Math.min(3, i >> 4) + 1], share = i / 16 - Math.min(3, i >> 4);
  return `rgb(${from.map((value, k) => Math.round(value + share * (to[k] - value)))})`;
});
const number = x => Number.isInteger(x) ? String(x) : Number.isNaN(x) ? "unknown" : String(Number(x.toPrecision(5)));
// The fewest digits that tell a 32-bit number from its neighbours.
const exact = x => !Number.isFinite(x) || Number.isInteger(x) ? number(x)
  : String([5, 6, 7, 8, 9].map(digits => Number(x.toPrecision(digits))).find(near => Math.fround(near) === x) ?? x);
const made = (tag, text = "") => Object.assign(document.createElement(tag), { textContent: text });
const ranked = frame => frame.order ??= Uint32Array.from(frame.ids.keys()).sort(
  (fitness => (a, b) => fitness[a] - fitness[b] || b - a)(frame.axes.get("Fitness")));
const range = name => extent(frames.map(frame => frame.axes.get(name) ?? []));
// `dots` holds the rows that are drawn, least fit first, and where. A click holds the `chosen` one.
let frame = final, dots, picture, chosen = -1, held = false, playing;

function ticks([low, high], most) {
  const rough = (high - low) / most, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find(times => times * unit >= rough), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => Number(((first + i) * step).toPrecision(9)));
}

function drawMap() {
  frame = frames[$("time").value];
  const { pen, width, height } = penOf($("map")), picked = ["x", "y", "colour"].map(id => $(id).value);
  const [xs, ys, shades] = picked.map(name => frame.axes.get(name) ?? []), [across, up] = picked.slice(0, 2).map(range);
  const tones = extent([final.axes.get(picked[2])]), share = (x, [low, high]) => (x - low) / (high - low);
  const toX = x => MARGIN.left + 6 + share(x, across) * (width - MARGIN.left - MARGIN.right - 12);
  const toY = y => height - MARGIN.bottom - 6 - share(y, up) * (height - MARGIN.top - MARGIN.bottom - 12);
  function write(text, x, y, align) {
    Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#57606a", textAlign: align }).fillText(text, x, y);
  }
  function rule(...box) { Object.assign(pen, { fillStyle: "#eaeef2" }).fillRect(...box); }
  for (const x of ticks(across, Math.max(5, width / 110))) {
    rule(toX(x), MARGIN.top, 1, height - MARGIN.top - MARGIN.bottom);
    write(x, toX(x), height - MARGIN.bottom + 15, "center");
  }
  for (const y of ticks(up, Math.max(5, height / 70))) {
    rule(MARGIN.left, toY(y), width - MARGIN.left - MARGIN.right, 1);
    write(y, MARGIN.left - 5, toY(y) + 4, "right");
  }
  write(picked[0], (width + MARGIN.left) / 2, height - 6, "center");
  write(picked[1], 0, MARGIN.top - 8, "left");
  COLOURS.forEach((fillStyle, i) => Object.assign(pen, { fillStyle }).fillRect(width - 190 + 2.7 * i, 4, 3.2, 10));
  write(picked[2], width - 196, 13, "right");
  write(number(tones[0]), width - 190, 28, "left");
  write(number(tones[1]), width - 14, 28, "right");

  const fitness = frame.axes.get("Fitness"), order = ranked(final), percent = Number($("least").value);
  const least = percent && order.length ? final.axes.get("Fitness")[order[Math.round(percent / 100 * (order.length - 1))]] : -Infinity;
  const rows = ranked(frame).filter(row => fitness[row] >= least && Number.isFinite(xs[row] + ys[row]));
  dots = { rows, x: Float32Array.from(rows, row => toX(xs[row])), y: Float32Array.from(rows, row => toY(ys[row])) };
  const size = Math.max(1.5, Math.min(8, 0.35 * width / Math.sqrt(frame.ids.length)));
  rows.forEach((row, i) => {
    pen.fillStyle = COLOURS[Math.round(64 * Math.max(0, Math.min(1, share(shades[row], tones))))] ?? "#8c959f";
    if (size < 4) return pen.fillRect(dots.x[i] - size / 2, dots.y[i] - size / 2, size, size);
    pen.beginPath();
    pen.arc(dots.x[i], dots.y[i], size / 2, 0, 7);
    pen.fill();
  });
  picture = width && pen.getImageData(0, 0, $("map").width, $("map").height);
  $("least-value").textContent = percent ? exact(least) : "any";
  $("time-value").textContent = frame.generation.toLocaleString("en");
  const missing = picked.slice(0, 2).find(name => !frame.axes.has(name));
  $("count").textContent = missing ? `${missing} is known only for the last generation.`
    : `Showing ${rows.length.toLocaleString("en")} of ${frame.living.toLocaleString("en")} individuals. Point at one, or click to hold it.`;
}

function choose(row) {
  chosen = row;
  const pen = $("map").getContext("2d"), dot = dots.rows.indexOf(row);
  if (picture) pen.putImageData(picture, 0, 0);
  if (dot >= 0) {
    pen.beginPath();
    pen.arc(dots.x[dot], dots.y[dot], 8, 0, 7);
    Object.assign(pen, { strokeStyle: "#cf222e", lineWidth: held ? 3 : 1.5 }).stroke();
  }
  const survivor = row < 0 ? undefined : frame === final ? row : finalRows.get(frame.ids[row]);
  $("facts").replaceChildren();
  playing = scene?.places.get(survivor);
  $("stage").hidden = playing === undefined;
  $("hint").textContent = row < 0 ? "Nobody is shown." : survivor === undefined ? "It did not live to the end, so no more is known of it."
    : scene && playing === undefined ? "Only some individuals can be played in this page." : "";
  if (row >= 0) describe(row, survivor);
}

function describe(row, survivor) {
  function fact(name, text) {
    $("facts").append(made("dt", name), made("dd", text));
    return $("facts").lastChild;
  }
  const listed = (values, whole) => values.map(exact).join(", ") + (values.length < whole ? `, ... (${whole.toLocaleString("en")} in all)` : "");
  const of = name => frame.axes.get(name)[row];
  fact("Id", frame.ids[row]);
  fact("Fitness", exact(of("Fitness")));
  const named = names.filter(name => name.startsWith("Descriptor: "));
  for (const name of named) fact(name.slice("Descriptor: ".length), exact(of(name)));
  if (!named.length) fact("Descriptor", listed(names.filter(name => name.startsWith("Descriptor")).map(of), data.descriptors));
  fact("Age", number(of("Age")));
  if (survivor === undefined) return;
  if (data.replay) fact("Replay", `${data.replay} ${frame.ids[row]}`).className = "command";
  else fact("Row", `${survivor} of result.population`);
  for (const { name, texts, numbers, width, whole } of fields) {
    fact(name, texts ? texts[survivor] : listed([...numbers.subarray(survivor * width, (survivor + 1) * width)], whole));
  }
}

function nearest({ offsetX, offsetY }) {
  let found = -1, least = 30 ** 2;
  dots.rows.forEach((row, i) => {
    const gap = (dots.x[i] - offsetX) ** 2 + (dots.y[i] - offsetY) ** 2;
    if (gap <= least) [found, least] = [row, gap];
  });
  return found;
}

function refresh() {
  const before = frame, id = frame.ids[chosen];
  drawMap();
  const row = frame === before ? chosen : frame.ids.indexOf(id);
  held &&= dots.rows.includes(row);
  choose(held ? row : dots.rows.at(-1) ?? -1);
}

function play(now) {
  if (playing !== undefined) scene.draw($("stage"), playing, now);
  [...$("gallery").children].forEach((button, place) => scene.draw(button.firstChild, place, now));
  requestAnimationFrame(play);
}

for (const [id, name] of [["x", names[0]], ["y", names[1]], ["colour", "Fitness"]]) {
  $(id).append(...names.map(each => new Option(each, each, false, each === name)));
}
Object.assign($("time"), { max: frames.length - 1, value: frames.length - 1, disabled: frames.length < 2 });
for (const id of ["x", "y", "colour", "least", "time"]) $(id).oninput = refresh;
$("map").onpointermove = event => {
  const row = held ? -1 : nearest(event);
  if (row >= 0 && row !== chosen) choose(row);
};
$("map").onclick = event => {
  const row = nearest(event);
  held = row >= 0 && !(held && row === chosen);
  choose(row >= 0 ? row : chosen);
};
$("map").onkeydown = event => {
  const way = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 }[event.key];
  if (!way) return;
  event.preventDefault();
  held = true;
  choose(dots.rows[dots.rows.indexOf(chosen) + way] ?? chosen);
};
for (const row of scene?.hasLimbs ? [...scene.places.keys()].slice(0, 24) : []) {
  const button = made("button");
  button.append(made("canvas"), `Fitness ${exact(final.axes.get("Fitness")[row])}`);
  button.onclick = () => {
    $("time").value = frames.length - 1;
    drawMap();
    held = true;
    choose(row);
    $("map").scrollIntoView({ block: "nearest" });
  };
  $("gallery").append(button);
}
refresh();
new ResizeObserver(refresh).observe($("map"));
if (scene) requestAnimationFrame(play);
