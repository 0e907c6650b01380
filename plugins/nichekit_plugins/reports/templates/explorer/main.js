// Connects the controls to the view, and draws the whole page from that.

const GROUPS = { fact: "Search", projection: "Projections", descriptor: "Descriptors", learned: "Learned descriptors", gene: "Genes", extra: "Extras" };

function render() {
  drawMap();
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
  byId("least").ariaValueText = byId("least-value").textContent = view.least ? rounded(leastFitness()) : "any";
  byId("map").classList.toggle("zoomed", Boolean(view.zoom));
  const isSample = generation.ids.length < generation.living;
  const borrowed = [view.x, view.y, view.colour].find(name => !generation.columns.has(name));
  byId("status").textContent = [
    `Showing ${counted(dots.rows.length)} of ${counted(generation.living)} individuals.`,
    data.infeasible.length > 0 && !view.zoom && "Infeasible ones that lie far outside the rest are left out.",
    isSample && `The run kept a sample of ${counted(generation.ids.length)} from this generation, which ${generation.hasBest ? "includes" : "may lack"} the best.`,
    borrowed && `${borrowed} is known only for those who lasted to the end.`,
    notes.get(view.x) ?? notes.get(view.y),
  ].filter(Boolean).join(" ");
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
  byId("download").onclick = () => download(selection(), "individuals.csv");
  byId("download-few").onclick = () => download(data.few.map(row => [last, row]), "worth-a-look.csv");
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
