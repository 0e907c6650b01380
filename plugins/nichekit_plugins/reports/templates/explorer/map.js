// Draws the map: its axes, the task's walls, a dot for each individual, and the numbered few.

const MARGIN = { right: 14, top: 40, bottom: 38 }, LETTER_WIDTH = 7.5, SMALL_DOT = 4;
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const COLOURS = Array.from({ length: 65 }, (_, i) => {
  const stop = Math.min(3, i >> 4), share = i / 16 - stop;
  return VIRIDIS[stop].map((value, k) => Math.round(value + share * (VIRIDIS[stop + 1][k] - value)));
});
const GREY = [175, 184, 193];
const walls = unpack(data.map.walls), bounds = new Map(data.map.bounds), notes = new Map(data.map.notes);
const wholeRanges = new Map();

const isTaskMap = () => view.x === data.map.plane[0] && view.y === data.map.plane[1];

/**
 * An axis's range over all generations. It takes in the bounds, unless the dots would get lost.
 * The infeasible may lie very far out, so they can at most triple it.
 */
function wholeRange(name) {
  if (!wholeRanges.has(name)) {
    const known = generations.filter(each => each.columns.has(name));
    let [low, high] = extent(known.map(each => each.values(name)));
    const feasible = known.map(each => each.values(name).filter((_, row) => each.isFeasible(row)));
    if (feasible.at(-1).length > 1) {
      const [least, most] = extent(feasible);
      [low, high] = [Math.max(low, 2 * least - most), Math.min(high, 2 * most - least)];
    }
    const limits = bounds.get(name), isOfTaskMap = data.map.plane.includes(name);
    if (limits && (isOfTaskMap || high - low > (limits[1] - limits[0]) / 4)) [low, high] = extent([[low, high], limits]);
    wholeRanges.set(name, [low - 0.03 * (high - low), high + 0.03 * (high - low)]);
  }
  return wholeRanges.get(name);
}

/** The range of the colours: that of the feasible dots, without any that lie far from the rest. */
function toneRange(shades) {
  const shown = dots.rows.filter(row => view.generation.isFeasible(row) && Number.isFinite(shades[row]));
  const sorted = Float64Array.from(shown, row => shades[row]).sort(), tail = Math.floor(sorted.length / 20);
  const [least, most] = [sorted[tail], sorted.at(-1 - tail)], reach = 3 * (most - least) || Infinity;
  return extent([sorted.filter(value => value >= least - reach && value <= most + reach)]);
}

/** Turns the axes' values into pixels and back. Axes of one unit get one scale, so shapes are true. */
class Plot {
  constructor(width, height) {
    this.whole = [...wholeRange(view.x), ...wholeRange(view.y)];
    this.sides = view.zoom ?? this.whole;
    this.margin = 24 + labelWidth(ticks(this.sides[2], this.sides[3], Math.max(4, height / 60)));
    this.width = width - this.margin - MARGIN.right;
    this.height = height - MARGIN.top - MARGIN.bottom;
    const shape = (this.whole[1] - this.whole[0]) / (this.whole[3] - this.whole[2]);
    const isProjection = notes.has(view.x) && notes.has(view.y) && view.x !== view.y;
    if (isTaskMap() || (isProjection && shape < 4)) {
      [this.width, this.height] = [Math.min(this.width, this.height * shape), Math.min(this.height, this.width / shape)];
    }
    this.left = this.margin + (width - this.margin - MARGIN.right - this.width) / 2;
    this.top = MARGIN.top;
    this.right = this.left + this.width;
    this.bottom = this.top + this.height;
  }

  place = (x, y) => {
    const [left, right, bottom, top] = this.sides;
    return [this.left + (x - left) / (right - left) * this.width, this.bottom - (y - bottom) / (top - bottom) * this.height];
  };

  valuesAt(across, down) {
    const [left, right, bottom, top] = this.sides;
    return [left + (across - this.left) / this.width * (right - left), bottom + (this.bottom - down) / this.height * (top - bottom)];
  }
}

/** What is on the map now: the rows, the fittest first, and each one's pixels by its row. */
let plot, dots;

function drawMap() {
  const { pen, width, height } = penOf(byId("dots"));
  plot = new Plot(width, height);
  dots = findDots();
  const shades = view.generation.values(view.colour);
  const tones = toneRange(shades);
  drawAxes(pen);
  drawLegend(pen, width, tones);
  pen.save();
  pen.beginPath();
  pen.rect(plot.left, plot.top, plot.width, plot.height);
  pen.clip();
  const few = fewIn(view.generation);
  if (isTaskMap()) strokeEach(pen, walls, plot.place, 3, "#1c2128");
  drawDots(pen, shades, tones);
  few.forEach((row, index) => dots.has(row) && drawPath(pen, data.few[index], 1.2, "#1c212899"));
  pen.restore();
  few.forEach((row, index) => dots.has(row) && drawBadge(pen, dots.x[row], dots.y[row], index + 1));
}

function findDots() {
  const { generation } = view, [xs, ys] = [view.x, view.y].map(name => generation.values(name));
  const [left, right, bottom, top] = plot.sides, passes = rowFilter();
  const x = new Float32Array(xs.length).fill(NaN), y = x.slice();
  const pin = (value, axis) => Number.isFinite(value) ? clamp(value, plot.whole[2 * axis], plot.whole[2 * axis + 1]) : NaN;
  let pinned = 0;
  const rows = generation.sorted("Fitness", true).filter(row => {
    const across = pin(xs[row], 0), up = pin(ys[row], 1);
    if (!(across >= left && across <= right && up >= bottom && up <= top && passes(row))) return false;
    pinned += across !== xs[row] || up !== ys[row];
    [x[row], y[row]] = plot.place(across, up);
    return true;
  });
  return { rows, x, y, pinned, has: row => Number.isFinite(x[row]) };
}

function drawDots(pen, shades, [low, high]) {
  const size = clamp(0.4 * Math.sqrt(plot.width * plot.height / dots.rows.length), 1.5, 8);
  const leastFitFirst = dots.rows.slice().reverse(), isFeasible = row => view.generation.isFeasible(row);
  const rows = [...leastFitFirst.filter(row => !isFeasible(row)), ...leastFitFirst.filter(isFeasible)];
  const colourOf = row => (isFeasible(row) && COLOURS[Math.round(64 * clamp((shades[row] - low) / (high - low), 0, 1))]) || GREY;
  if (size < SMALL_DOT) return drawSquares(pen, rows, colourOf, size);
  for (const row of rows) {
    pen.fillStyle = `rgb(${colourOf(row)})`;
    circle(pen, dots.x[row], dots.y[row], size / 2);
    pen.fill();
  }
}

/** Sets the pixels of many small dots, which is far quicker than drawing each. */
function drawSquares(pen, rows, colourOf, size) {
  const { width, height } = pen.canvas, side = Math.round(size * devicePixelRatio);
  if (!width || !height) return;
  const image = pen.getImageData(0, 0, width, height), pixels = image.data;
  for (const row of rows) {
    const [red, green, blue] = colourOf(row);
    const left = Math.round(dots.x[row] * devicePixelRatio - side / 2), top = Math.round(dots.y[row] * devicePixelRatio - side / 2);
    for (let i = 0; i < side * side; i++) {
      const at = 4 * ((top + Math.floor(i / side)) * width + left + i % side);
      pixels[at] = red;
      pixels[at + 1] = green;
      pixels[at + 2] = blue;
      pixels[at + 3] = 255;
    }
  }
  pen.putImageData(image, 0, 0);
}

/** On the task's own map, draws the way that a row of the last generation takes. */
function drawPath(pen, row, thickness, colour) {
  if (isTaskMap() && scene?.has(row) && !scene.reach) stroke(pen, scene.path(row), plot.place, thickness, colour);
}

function drawBadge(pen, x, y, number) {
  circle(pen, x, y, 9);
  Object.assign(pen, { fillStyle: "#ffffffdd", strokeStyle: "#1c2128", lineWidth: 1 }).fill();
  pen.stroke();
  write(pen, number, x, y + 4, "center", "#1c2128");
}

/** Rings a row's dot. That has a canvas of its own, so that pointing redraws little. */
function drawRing(row, isHeld) {
  const { pen } = penOf(byId("ring"));
  if (!dots.has(row)) return;
  circle(pen, dots.x[row], dots.y[row], 11);
  Object.assign(pen, { strokeStyle: "#cf222e", lineWidth: isHeld ? 3 : 1.5 }).stroke();
  pen.beginPath();
  pen.rect(plot.left, plot.top, plot.width, plot.height);
  pen.clip();
  drawPath(pen, view.generation.lastRow(row), 2, "#cf222e");
}

function write(pen, text, x, y, textAlign, fillStyle = "#57606a", widest = undefined) {
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle, textAlign }).fillText(text, x, y, widest);
}

/** Up to `most` round numbers between `low` and `high`. */
function ticks(low, high, most) {
  const rough = (high - low) / most, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find(times => times * unit >= rough), first = Math.ceil(low / step);
  const count = clamp(Math.floor(high / step) - first + 1, 0, most + 1) || 0;
  return Array.from({ length: count }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

/** A tick's number, with an exponent if that is much shorter. */
function tickText(value) {
  return value.toExponential().length + 2 < String(value).length ? value.toExponential() : String(value);
}

const labelWidth = values => LETTER_WIDTH * Math.max(3, ...values.map(value => tickText(value).length));

function drawAxes(pen) {
  const [left, right, bottom, top] = plot.sides;
  const rule = (...box) => Object.assign(pen, { fillStyle: "#eaeef2" }).fillRect(...box);
  const room = 20 + labelWidth(ticks(left, right, 10));
  for (const value of ticks(left, right, clamp(plot.width / room, 2, 10))) {
    const [x] = plot.place(value, 0);
    rule(x, plot.top, 1, plot.height);
    write(pen, tickText(value), x, plot.bottom + 15, "center");
  }
  for (const value of ticks(bottom, top, Math.max(4, plot.height / 60))) {
    const [, y] = plot.place(0, value);
    rule(plot.left, y, plot.width, 1);
    write(pen, tickText(value), plot.left - 5, y + 4, "right", undefined, plot.margin - 20);
  }
  write(pen, view.x, plot.left + plot.width / 2, plot.bottom + 32, "center", "#1c2128", plot.width);
  pen.save();
  pen.translate(plot.left - plot.margin + 11, plot.top + plot.height / 2);
  pen.rotate(-Math.PI / 2);
  write(pen, view.y, 0, 0, "center", "#1c2128", plot.height);
  pen.restore();
}

function drawLegend(pen, width, [low, high]) {
  const right = Math.min(width, Math.max(plot.right, 300)), left = right - 2.4 * COLOURS.length;
  COLOURS.forEach((colour, i) => Object.assign(pen, { fillStyle: `rgb(${colour})` }).fillRect(left + 2.4 * i, 5, 3, 10));
  write(pen, view.colour, left - 6, 14, "right", "#1c2128", left - 6);
  write(pen, rounded(low, digitsFor([low, high])), left, 29, "left");
  write(pen, rounded(high, digitsFor([low, high])), right, 29, "right");
}
