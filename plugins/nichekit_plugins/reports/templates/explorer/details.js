// Describes one individual: the one that is held, or else the one last pointed at.

const MOST_OPEN_DESCRIPTORS = 8, MOST_OPEN_NUMBERS = 12, LONG_TEXT = 40;
let pointedKey = last.keys[openingRow()];

/** The fittest, unless it does best by standing still. Then it is the first that goes far. */
function openingRow() {
  const drawn = data.few.filter(row => scene?.has(row));
  const furthest = Math.max(...drawn.map(row => scene.travel(row)));
  const standsStill = drawn.length > 0 && scene.travel(drawn[0]) < 0.2 * furthest;
  return standsStill ? drawn.find(row => scene.travel(row) >= 0.75 * furthest) : data.few[0];
}

/** Its row in the generation that is shown. That is undefined if the held one is not there. */
function describedRow() {
  if (view.held !== null) return view.generation.rowOf(view.held);
  const row = view.generation.rowOf(pointedKey);
  return dots.has(row) ? row : dots.rows.find(each => view.generation.isFeasible(each)) ?? dots.rows[0];
}

function pointAt(row) {
  if (view.held !== null || row === undefined || view.generation.keys[row] === pointedKey) return;
  pointedKey = view.generation.keys[row];
  showDetails();
}

/** Holds a row of the generation that is shown, or with undefined lets go. */
function hold(row, options) {
  pointedKey = view.generation.keys[row] ?? pointedKey;
  update({ held: view.generation.keys[row] ?? null }, options);
}

/** The generation and the row that the panel describes. A held one stays when the map loses it. */
function described() {
  const row = describedRow();
  if (row !== undefined || view.held === null) return { generation: view.generation, row };
  const generation = lastGenerationWith(view.held) ?? last;
  return { generation, row: generation.rowOf(view.held) };
}

function showDetails() {
  const { generation, row } = described(), lastRow = generation.lastRow(row);
  drawRing(describedRow(), view.held !== null);
  byId("facts").hidden = row === undefined;
  byId("stage").hidden = !scene?.has(lastRow);
  byId("who").textContent = row === undefined ? "Nobody is shown" : titleOf(generation, row);
  byId("remark").textContent = row === undefined ? "" : remarkOn(generation, row);
  if (row === undefined) return;
  showFacts(generation, row);
  byId("replay").hidden = !data.replays || lastRow === undefined;
  byId("command").textContent = `nichekit replay ${runFolder() ?? "."} --id ${generation.ids[row]}`;
  byId("where").textContent = runFolder() ? "" : "Run it in the run's folder.";
  byId("copy").textContent = "Copy";
}

function titleOf(generation, row) {
  const lastRow = generation.lastRow(row), number = data.few.indexOf(lastRow) + 1;
  const name = generation.ids[row] < 0 ? `Row ${row} of the population` : `Individual ${generation.ids[row]}`;
  return name + (number ? `, number ${number} above` : "");
}

function remarkOn(generation, row) {
  const lastRow = generation.lastRow(row);
  return [
    generation !== view.generation && `It is not on the map of generation ${counted(view.generation.number)}.`,
    !generation.isFeasible(row) && "It is infeasible.",
    lastRow === undefined && "It did not last to the end, so no more is known of it.",
    lastRow >= data.survivors && "It is in result.archive, and no longer in the population.",
    scene && lastRow !== undefined && !scene.has(lastRow) && "This page cannot play it, but it plays those with numbers.",
  ].filter(Boolean).join(" ");
}

function showFacts(generation, row) {
  const [open, folded] = ["main-facts", "folded-facts"].map(byId);
  open.replaceChildren();
  folded.replaceChildren();
  function add(list, name, text) {
    const className = text.length > LONG_TEXT ? "wide" : "";
    if (text) list.append(element("dt", name, { className }), element("dd", text, { className }));
  }
  const textOf = ({ name }) => generation.text(name, row);
  const addColumn = (list, column) => add(list, headingOf(column), textOf(column));

  for (const column of withRole("gene")) if (column.isText) addColumn(open, column);
  addColumn(open, last.columns.get("Fitness"));
  for (const [role, name] of [["descriptor", "Descriptors"], ["learned", "Learned descriptors"]]) {
    const parts = withRole(role), isWhole = role === "learned" || parts.length === data.descriptorCount;
    const isShown = column => parts.length <= MOST_OPEN_DESCRIPTORS || [view.x, view.y].includes(column.name);
    for (const column of parts.filter(isShown)) addColumn(open, column);
    if (parts.length > MOST_OPEN_DESCRIPTORS) {
      const known = parts.map(textOf).filter(Boolean), isAll = isWhole && known.length === parts.length;
      add(folded, isAll ? name : `${name} (the first, and the last two)`, known.join(", "));
    }
  }
  for (const column of withRole("gene", "extra")) {
    if (column.role === "gene" && column.isText) continue;
    addColumn(column.whole > MOST_OPEN_NUMBERS || (column.isList && isNetwork()) ? folded : open, column);
  }
  for (const name of ["Novelty", "Age"]) addColumn(open, last.columns.get(name));
  byId("folded").hidden = !folded.children.length;
}

/** Whether the genotype has several long arrays, beside which its short ones say little. */
const isNetwork = () => withRole("gene").filter(column => column.whole > MOST_OPEN_NUMBERS).length > 1;

const headingOf = column => column.name + (column.cut ? ` (${column.cut})` : "");

/** The folder that this page is in, quoted for a shell, if its address tells that. */
function runFolder() {
  const path = location.protocol === "file:" && !location.host && /^(\/(?!\w:).*)\/explore\.html$/.exec(location.pathname);
  if (!path) return undefined;
  try {
    const folder = decodeURIComponent(path[1]);
    return /^[\w/.,=+-]+$/.test(folder) ? folder : `'${folder.replaceAll("'", "'\\''")}'`;
  } catch {
    return undefined;  // its name is not UTF-8
  }
}

function copyCommand() {
  getSelection().selectAllChildren(byId("command"));
  // Unlike navigator.clipboard, this works in a page from a plain HTTP server too.
  byId("copy").textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
}
