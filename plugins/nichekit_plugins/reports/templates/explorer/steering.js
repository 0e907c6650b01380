// Lets the pointer, fingers and keys choose a dot, zoom the map and move it.

const REACH = 24, DEEPEST_ZOOM = 1e6;
const DIRECTIONS = { ArrowRight: [1, 0], ArrowLeft: [-1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** The row with the lowest cost that is below `limit`, if there is one. The fitter wins a tie. */
function cheapestDot(cost, limit = Infinity) {
  let found;
  for (const row of dots.rows) {
    const value = cost(dots.x[row], dots.y[row]);
    if (value < limit) [found, limit] = [row, value];
  }
  return found;
}

/** The dot under the pointer. One that has a number is larger, and so is hit from further off. */
function dotNear([across, down]) {
  const gap = (x, y) => (x - across) ** 2 + (y - down) ** 2;
  const numbered = fewIn(view.generation);
  const hit = numbered.filter(row => gap(dots.x[row], dots.y[row]) < 9 ** 2);
  hit.sort((a, b) => gap(dots.x[a], dots.y[a]) - gap(dots.x[b], dots.y[b]));
  return hit[0] ?? cheapestDot(gap, REACH ** 2);
}

/** The dot that lies nearest to `length` pixels from this one in a direction, and in any case that way. */
function dotTowards(row, [right, down], length) {
  return cheapestDot((x, y) => {
    const [across, below] = [x - dots.x[row], y - dots.y[row]];
    const ahead = across * right + below * down, aside = across * down - below * right;
    return ahead > 0 ? (ahead - length) ** 2 + 4 * aside ** 2 : Infinity;
  });
}

/** Zooms in by a factor, and moves what was under the pixel `from` to the pixel `to`. */
function zoom(factor, from, to = from) {
  const [anchor, target] = [from, to].map(pixel => plot.valuesAt(...pixel));
  const sides = [0, 1].flatMap(axis => {
    const [low, high] = plot.sides.slice(2 * axis), [least, most] = plot.whole.slice(2 * axis);
    const span = clamp((high - low) / factor, (most - least) / DEEPEST_ZOOM, most - least);
    const start = clamp(anchor[axis] - (target[axis] - low) * span / (high - low), least, most - span);
    return [start, start + span];
  });
  const showsAll = sides[1] - sides[0] > 0.999 * (plot.whole[1] - plot.whole[0]);
  update({ zoom: showsAll ? null : sides }, { isDrag: true });
}

/** Zooms round the ringed dot, or else round the middle. */
function zoomOnRing(factor) {
  const row = describedRow(), middle = [plot.left + plot.width / 2, plot.top + plot.height / 2];
  zoom(factor, dots.has(row) ? [dots.x[row], dots.y[row]] : middle, middle);
}

function steerByKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const row = describedRow(), factor = { "+": 2, "=": 2, "-": 0.5, 0: 1 / DEEPEST_ZOOM }[event.key];
  if (factor) {
    zoomOnRing(factor);
  } else if (event.key === "Escape") {
    hold(undefined);
  } else if (event.key in DIRECTIONS) {
    const length = plot.width / (event.shiftKey ? 5 : 60);
    hold(dots.has(row) ? dotTowards(row, DIRECTIONS[event.key], length) ?? row : dots.rows[0], { isDrag: event.repeat });
  } else {
    return;
  }
  event.preventDefault();
}

function steerByPointer(map) {
  const pressed = new Map();
  let travelled = 0;
  function pixelOf({ clientX, clientY }) {
    const box = map.getBoundingClientRect();
    return [clientX - box.left, clientY - box.top];
  }
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const middle = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];

  map.onpointerdown = event => {
    if (event.button) return;
    map.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, pixelOf(event));
    travelled = 0;
  };
  map.onpointerup = map.onpointercancel = event => pressed.delete(event.pointerId);
  map.onpointermove = event => {
    const before = pressed.get(event.pointerId), now = pixelOf(event);
    if (!before) return pointAt(dotNear(now));
    const other = [...pressed.values()].find(pixel => pixel !== before);
    pressed.set(event.pointerId, now);
    travelled += distance(before, now);
    if (other) zoom(distance(now, other) / distance(before, other) || 1, middle(before, other), middle(now, other));
    else if (view.zoom) zoom(1, before, now);
  };
  map.onclick = event => {
    if (travelled > 8 || event.detail > 1) return;  // that was a drag, or is a double click
    const row = dotNear(pixelOf(event));
    hold(view.generation.keys[row] === view.held ? undefined : row);
  };
  map.ondblclick = event => zoom(2, pixelOf(event));
  map.onwheel = event => {
    if (!event.ctrlKey) return;  // a trackpad's pinch sets this. The plain wheel scrolls the page
    event.preventDefault();
    zoom(Math.exp(-clamp(event.deltaY, -50, 50) / 100), pixelOf(event));
  };
}
