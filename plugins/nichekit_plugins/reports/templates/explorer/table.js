// Lists those on the map in a table that sorts, a page at a time.

const PAGE_SIZE = 20, MOST_TABLE_COLUMNS = 24;
let listed = [];

function tableColumns() {
  const named = (...names) => names.map(name => last.columns.get(name));
  const descriptors = withRole("descriptor"), short = withRole("gene", "extra").filter(column => !column.isList);
  const wanted = new Set([
    ...named("Id", "Fitness", "Novelty", view.x, view.y, view.colour, view.sort).filter(({ role }) => role === "fact"),
    ...short.filter(column => column.isText),
    ...named(view.x, view.y, view.colour, view.sort),
    ...descriptors.length <= MOST_OPEN_DESCRIPTORS ? descriptors : [],
    ...short,
    ...named("Age"),
  ]);
  return [...wanted].slice(0, MOST_TABLE_COLUMNS);
}

function showTable() {
  const { generation } = view, table = byId("table"), shown = tableColumns();
  // The one whose id is searched for comes first, and the infeasible come last.
  const groupOf = row => String(generation.ids[row]) === view.search.trim() ? 0 : generation.isFeasible(row) ? 1 : 2;
  const order = generation.sorted(view.sort, view.descending).filter(dots.has);
  listed = [0, 1, 2].flatMap(group => [...order.filter(row => groupOf(row) === group)]);
  const first = clamp(view.page, 0, lastPage()) * PAGE_SIZE, rows = listed.slice(first, first + PAGE_SIZE);

  const focused = table.contains(document.activeElement) && document.activeElement.id;
  const head = element("tr");
  head.append(element("th", "", { ariaLabel: "Tick" }), ...shown.map(headingCell));
  table.tHead.replaceChildren(head);
  table.tBodies[0].replaceChildren(...rows.map(row => tableRow(row, shown)));
  if (focused) byId(focused)?.focus();

  // A button that is really disabled would lose the keyboard's focus.
  byId("previous").ariaDisabled = first === 0;
  byId("next").ariaDisabled = first + PAGE_SIZE >= listed.length;
  byId("page").textContent = rows.length ? `${counted(first + 1)} to ${counted(first + rows.length)} of ${counted(listed.length)}` : "";
  byId("download").textContent = view.ticked.length ? `Download the ${view.ticked.length} ticked` : `Download these ${counted(listed.length)}`;
  byId("download").disabled = !(view.ticked.length || listed.length);
  byId("untick").hidden = !view.ticked.length;
  byId("cut").hidden = !columns.some(column => column.cut);
}

function headingCell(column) {
  const { name } = column, cell = element("th", "", { scope: "col" }), isSorted = view.sort === name;
  const button = element("button", name, { id: `sort-${columns.indexOf(column)}` });
  button.onclick = () => update({ sort: name, descending: isSorted ? !view.descending : !column.isText });
  if (isSorted) cell.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
  cell.append(button);
  return cell;
}

function tableRow(row, shown) {
  const { generation } = view, key = generation.keys[row];
  const tick = element("input", "", { type: "checkbox", id: `tick-${key}`, ariaLabel: `Tick ${key}`, checked: view.ticked.includes(key) });
  tick.onchange = () => update({ ticked: tick.checked ? [...view.ticked, key] : view.ticked.filter(each => each !== key) });
  const name = (key < 0 ? `row ${row}` : key) + (generation.isFeasible(row) ? "" : " (infeasible)");
  const link = element("button", name, { id: `hold-${key}` });
  link.onclick = () => {
    hold(row);
    byId("who").focus();
  };
  const values = shown.slice(1).map(column => {
    const text = generation.text(column.name, row, column.brief);
    return text.length > LONG_TEXT || text.includes("\n") ? element("span", text, { className: "excerpt" }) : text;
  });
  const line = element("tr", "", { className: key === view.held ? "held" : "" });
  for (const content of [tick, link, ...values]) line.insertCell().append(content);
  return line;
}

const lastPage = () => Math.max(0, Math.ceil(listed.length / PAGE_SIZE) - 1);

function turnPage(by) {
  update({ page: clamp(Math.min(view.page, lastPage()) + by, 0, lastPage()) });
}

/** The ticked, each from the last generation that has it, or else all that are listed. */
function selection() {
  if (!view.ticked.length) return listed.map(row => [view.generation, row]);
  return view.ticked.flatMap(key => {
    const generation = lastGenerationWith(key);
    return generation ? [[generation, generation.rowOf(key)]] : [];
  });
}
