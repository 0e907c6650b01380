// Plays the task's line drawings. Each method takes a row of the last generation.

class Scene {
  constructor(packed) {
    Object.assign(this, packed);
    for (const name of ["paths", "limbs", "widths", "walls"]) this[name] = unpack(packed[name]);
    this.places = new Map(packed.rows.map((row, place) => [row, place]));
    this.sides = [0, 1].map(axis => extent([this.paths, this.walls], axis, 2));
  }

  has(row) {
    return this.places.has(row);
  }

  /** Where the individual is in each frame, as x and y in turn. */
  path(row) {
    const start = 2 * this.frames * this.places.get(row);
    return this.paths.subarray(start, start + 2 * this.frames);
  }

  /** How far the individual gets from its start. */
  travel(row) {
    const path = this.path(row);
    return Math.hypot(path.at(-2) - path[0], path.at(-1) - path[1]);
  }

  /** Draws the individual at a time in milliseconds. An episode repeats after a short rest. */
  draw(canvas, row, time) {
    const { pen, width, height } = penOf(canvas), { frames, reach, seconds, widths } = this;
    const frame = Math.min(frames - 1, Math.floor(time / 1000 % (seconds + 0.7) / seconds * frames));
    const path = this.path(row), here = path.subarray(2 * frame, 2 * frame + 2);
    const [[left, right], [bottom, top]] = this.sides, size = Math.min(1, width / 200);
    const [x, y] = reach ? [here[0], here[1] + 0.4 * reach] : [(left + right) / 2, (bottom + top) / 2];
    const scale = reach ? height / (1.5 * reach) : 0.94 * Math.min(width / (right - left), height / (top - bottom));
    const place = (across, up) => [width / 2 + scale * (across - x), height / 2 - scale * (up - y)];

    strokeEach(pen, this.walls, place, reach ? 1 : 3 * size, reach ? "#d0d7de" : "#1c2128");
    stroke(pen, reach ? path.subarray(0, 2 * frame + 2) : path, place, 2, "#0969da");
    if (!widths.length) stroke(pen, here, place, 4 + 6 * size, "#e8590c");
    widths.forEach((thickness, limb) => {
      const start = 4 * ((this.places.get(row) * frames + frame) * widths.length + limb);
      const ends = this.limbs.subarray(start, start + 4);
      stroke(pen, ends, place, scale * thickness + 2, "#664626");
      stroke(pen, ends, place, scale * thickness, "#cc8c4d");
    });
  }
}

const scene = data.scene && new Scene(data.scene);
