// Connects the controls to the view, and draws the whole page from that.

const GROUPS = { fact: "Search", projection: "Projections", descriptor: "Descriptors", learned: "Learned descriptors", gene: "Genes", extra: "Extras" };

function render() {
  drawMap();
  renderBesideMap();
}

function renderBesideMap() {
  showControls();
  showDetails();
  markHeldCard();
  showTable();
}

function showControls() {
  const { generation } = view;
  for (const name of ["x", "y", "colour", "least", "search"]) {
    if (byId(name).value !== String(view[name])) byId(name).value = view[name];
  }
  byId("time").value = generations.indexOf(generation);
  byId("time").ariaValueText = byId("time-value").textContent = counted(generation.number);
  byId("least").ariaValueText = byId("least-value").textContent = view.least ? last.columns.get("Fitness").brief(leastFitness()) : "any";
  byId("map").classList.toggle("zoomed", Boolean(view.zoom));
  byId("status").textContent = statusSentences().filter(Boolean).join(" ");
}

/** Says how many are shown, and why any are not. */
function statusSentences() {
  const { generation } = view, isSample = generation.ids.length < generation.living;
  const lacking = [view.x, view.y].filter(name => generation.columns.has(name))
    .map(name => [name, generation.values(name).filter(value => !Number.isFinite(value)).length]);
  const cut = view.search && columns.find(column => column.isText && column.cut);
  return [
    `Showing ${counted(dots.rows.length)} of ${counted(generation.living)} individuals.`,
    isSample && `The run kept a sample of ${counted(generation.ids.length)} from this generation, which ${generation.hasBest ? "includes" : "may lack"} the best.`,
    generation !== last && "Genes, extras and novelty are known only for those who lasted to the end.",
    ...lacking.map(([name, count]) => count > 0 && `${counted(count)} have no finite ${name}.`),
    dots.pinned > 0 && `${counted(dots.pinned)} infeasible ones lie further out, and are drawn at the edge.`,
    cut && `Only the ${cut.cut} of a text are searched.`,
    notes.get(view.x) ?? notes.get(view.y),
  ];
}

function fillMenu(menu) {
  for (const [role, label] of Object.entries(GROUPS)) {
    const group = element("optgroup", "", { label });
    for (const { name, isNumber } of withRole(role)) if (isNumber) group.append(new Option(name, name));
    if (group.children.length) menu.append(group);
  }
}

function connectControls() {
  for (const name of ["x", "y", "colour"]) {
    fillMenu(byId(name));
    byId(name).oninput = ({ target }) => update({ [name]: target.value, zoom: name === "colour" ? view.zoom : null });
  }
  Object.assign(byId("time"), { max: generations.length - 1, disabled: generations.length < 2 });
  byId("time").oninput = ({ target }) => update({ generation: generations[target.value] }, { isDrag: true });
  byId("least").oninput = ({ target }) => update({ least: Number(target.value) }, { isDrag: true });
  byId("search").oninput = ({ target }) => update({ search: target.value }, { isDrag: true });
  for (const name of ["time", "least", "search"]) byId(name).onchange = writeAddress;
  byId("zoom-in").onclick = () => zoomOnRing(2);
  byId("zoom-out").onclick = () => zoomOnRing(0.5);
  byId("zoom-reset").onclick = () => update({ zoom: null });
  byId("map").onkeydown = steerByKey;
  steerByPointer(byId("map"));
  byId("copy").onclick = copyCommand;
  byId("previous").onclick = () => turnPage(-1);
  byId("next").onclick = () => turnPage(1);
  byId("untick").onclick = () => update({ ticked: [] });
  byId("download").onclick = () => downloadSelection();
  byId("download-few").onclick = () => downloadTheFew();
}

function showAddress() {
  clearTimeout(addressTimer);
  readAddress();
  render();
}

connectControls();
makeCards();
showAddress();
addEventListener("hashchange", showAddress);
new ResizeObserver(render).observe(byId("map"));
if (scene) requestAnimationFrame(play);
