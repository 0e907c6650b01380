// Holds all that the reader has chosen, keeps it in the page's address, and works out who is shown.

/** A field of the view: its default, how to read it from the address, and how to write it there. */
const field = (initial, read, write = String) => ({ initial, read, write });
const numbersIn = text => text.split(",").filter(Boolean).map(Number).filter(Number.isFinite);
const axisField = initial => field(initial, name => last.columns.get(name)?.isNumber ? name : undefined);

const FIELDS = {
  x: axisField(data.map.axes[0]),
  y: axisField(data.map.axes[1]),
  colour: axisField("Fitness"),
  // The percentage of the generation, from the least fit up, that is hidden.
  least: field(0, text => clamp(numbersIn(text)[0] ?? 0, 0, 100)),
  generation: field(last, text => generations.find(each => String(each.number) === text), each => each.number),
  held: field(null, text => numbersIn(text).find(lastGenerationWith)),
  // The left, right, bottom and top of the map, or null to show all.
  zoom: field(null, text => {
    const [left, right, bottom, top] = numbersIn(text);
    return left < right && bottom < top ? [left, right, bottom, top] : undefined;
  }),
  search: field("", text => text),
  sort: field("Fitness", name => last.columns.get(name)?.isList === false ? name : undefined),
  descending: field(true, text => text !== "false"),
  page: field(0, text => Math.max(0, Math.floor(numbersIn(text)[0] ?? 0))),
  ticked: field([], numbersIn),
};
const KEEP_THE_PAGE = ["held", "ticked", "page", "colour"];
const KEEP_THE_MAP = ["held", "ticked", "page", "sort", "descending"];
const view = {};
let addressTimer;

function readAddress() {
  const parameters = new URLSearchParams(location.hash.slice(1));
  for (const [name, { initial, read }] of Object.entries(FIELDS)) {
    view[name] = (parameters.has(name) ? read(parameters.get(name)) : undefined) ?? initial;
  }
}

function writeAddress() {
  const changed = Object.entries(FIELDS)
    .filter(([name, { initial, write }]) => write(view[name]) !== write(initial))
    .map(([name, { write }]) => [name, write(view[name])]);
  try {
    history.replaceState(null, "", `#${new URLSearchParams(changed)}`);
  } catch {
    // A notebook's frame has no address of its own.
  }
}

/** Changes the view and redraws. Browsers limit how often the address changes, so a drag waits. */
function update(changes, { isDrag = false } = {}) {
  const changed = Object.keys(changes).filter(name => changes[name] !== view[name]);
  const onlyIn = names => changed.every(name => names.includes(name));
  Object.assign(view, changes, onlyIn(KEEP_THE_PAGE) ? {} : { page: 0 });
  clearTimeout(addressTimer);
  if (isDrag) addressTimer = setTimeout(writeAddress, 200);
  else writeAddress();
  if (onlyIn(KEEP_THE_MAP)) renderBesideMap();
  else render();
}

function leastFitness() {
  const { generation, least } = view, ranked = generation.sorted("Fitness", true);
  if (!least || !ranked.length) return -Infinity;
  return generation.fitness[ranked[Math.round((1 - least / 100) * (ranked.length - 1))]];
}

/** Returns a test of whether a row passes the slider and the search. Every word must be found. */
function rowFilter() {
  const { generation } = view, least = leastFitness();
  const words = view.search.toLowerCase().split(/\s+/).filter(Boolean);
  if (words.length && !generation.searched) {
    const texts = columns.filter(column => column.isText).map(column => generation.values(column.name));
    generation.searched = Array.from(generation.ids, (_, row) => texts.map(each => each[row]).join("\n").toLowerCase());
  }
  const has = (row, word) => generation.searched[row].includes(word) || String(generation.ids[row]) === word;
  return row => generation.fitness[row] >= least && words.every(word => has(row, word));
}
