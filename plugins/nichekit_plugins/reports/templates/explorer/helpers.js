// Small tools for the other scripts. Users' text reaches the page only as textContent or on a canvas.

const byId = id => document.getElementById(id);
const counted = number => number.toLocaleString("en");
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

/** The typed array that Python has packed as base64. */
function unpack(text, kind = "f4") {
  const types = { f4: Float32Array, f8: Float64Array, i4: Int32Array, u4: Uint32Array };
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new types[kind](bytes.buffer);
}

/** A number with few digits, to read at a glance. */
function rounded(number, digits = 4) {
  if (Number.isNaN(number)) return "unknown";
  if (Number.isInteger(number) || !Number.isFinite(number)) return String(number);
  return String(Math.abs(number) >= 10 ** digits ? Math.round(number) : Number(number.toPrecision(digits)));
}

/** How many digits tell apart the numbers of a range, which is more if it lies far from 0. */
function digitsFor([low, high]) {
  return clamp(3 + Math.ceil(Math.log10(Math.max(-low, high) / (high - low))), 4, 15);
}

/** The fewest digits that give the number back, whether it has 32 bits or 64. */
function exact(number) {
  if (Number.isInteger(number) || !Number.isFinite(number)) return rounded(number);
  const shorter = [5, 6, 7, 8, 9].map(digits => Number(number.toPrecision(digits)));
  return String(shorter.find(near => Math.fround(near) === number) ?? number);
}

/** The lowest and the highest finite value, of every `step`th from `start`. They always differ. */
function extent(arrays, start = 0, step = 1) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) {
    for (let i = start; i < values.length; i += step) {
      if (!Number.isFinite(values[i])) continue;
      low = Math.min(low, values[i]);
      high = Math.max(high, values[i]);
    }
  }
  if (low > high) return [0, 1];
  const spare = low === high ? Math.abs(low) / 2 || 1 : 0;
  return [low - spare, high + spare];
}

/** Clears a canvas, and returns a pen that draws on it in CSS pixels. */
function penOf(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  return { pen, width, height };
}

/** Draws a line through `points`, which are x and y in turn. `place` turns each into pixels. */
function stroke(pen, points, place, lineWidth, strokeStyle) {
  pen.beginPath();
  for (let i = 0; i < points.length; i += 2) pen.lineTo(...place(points[i], points[i + 1]));
  const [x, y] = place(points.at(-2), points.at(-1));
  pen.lineTo(x + 0.01, y);  // so that a line of no length is a dot
  Object.assign(pen, { lineWidth, strokeStyle, lineCap: "round", lineJoin: "round" }).stroke();
}

/** Draws separate lines, of four numbers each. */
function strokeEach(pen, lines, ...style) {
  for (let i = 0; i < lines.length; i += 4) stroke(pen, lines.subarray(i, i + 4), ...style);
}

function circle(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}
