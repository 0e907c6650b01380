"use strict";
const KINDS = { f4: Float32Array, f8: Float64Array, i4: Int32Array, u4: Uint32Array };

function unpack(text, kind = "f4") {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new KINDS[kind](bytes.buffer);
}

// A pen that draws in CSS pixels, on a cleared canvas.
function penOf(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  return { pen, width, height };
}

function extent(arrays, start = 0, step = 1) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) for (let i = start; i < values.length; i += step) {
    if (Number.isFinite(values[i])) { low = Math.min(low, values[i]); high = Math.max(high, values[i]); }
  }
  if (low > high) return [0, 1];
  const spare = low === high ? Math.abs(low) / 2 || 1 : 0;
  return [low - spare, high + spare];
}

// Plays the task's line drawings. `places` maps a row of the population to its drawing.
function sceneOf(given) {
  const { frames, reach, seconds } = given;
  const [paths, limbs, widths, walls] = ["paths", "limbs", "widths", "walls"].map(name => unpack(given[name]));
  const [[left, right], [bottom, top]] = [0, 1].map(axis => extent([paths, walls], axis, 2));

  function draw(canvas, place, now) {
    const { pen, width, height } = penOf(canvas);
    const frame = Math.min(frames - 1, Math.floor(now / 1000 % (seconds + 0.7) / seconds * frames));
    const first = 2 * place * frames, here = first + 2 * frame;
    const [x, y] = reach ? [paths[here], paths[here + 1] + 0.4 * reach] : [(left + right) / 2, (bottom + top) / 2];
    const scale = reach ? height / (1.5 * reach) : 0.94 * Math.min(width / (right - left), height / (top - bottom));
    function line(points, from, count, thickness, colour) {
      pen.beginPath();
      for (let i = from; i < from + 2 * count; i += 2) {
        pen.lineTo(width / 2 + scale * (points[i] - x) + (i === from) * 0.01, height / 2 - scale * (points[i + 1] - y));
      }
      if (count === 1) pen.lineTo(width / 2 + scale * (points[from] - x), height / 2 - scale * (points[from + 1] - y));
      Object.assign(pen, { lineWidth: thickness, strokeStyle: colour, lineCap: "round", lineJoin: "round" }).stroke();
    }
    for (let i = 0; i < walls.length; i += 4) line(walls, i, 2, reach ? 1 : 3, reach ? "#d0d7de" : "#1c2128");
    line(paths, first, reach ? frame + 1 : frames, 2, "#0969da");
    if (!widths.length) line(paths, here, 1, 10, "#e8590c");
    widths.forEach((thickness, limb) => {
      const at = 4 * ((place * frames + frame) * widths.length + limb);
      line(limbs, at, 2, scale * thickness + 2, "#664626");
      line(limbs, at, 2, scale * thickness, "#cc8c4d");
    });
  }
  return { draw, hasLimbs: widths.length > 0, places: new Map(given.rows.map((row, place) => [row, place])) };
}
