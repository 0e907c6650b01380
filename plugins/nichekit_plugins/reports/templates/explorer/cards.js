// Shows a card for each of the few that are worth a look: its picture, its text or its numbers.

const MOST_CARD_LINES = 3;

function makeCards() {
  byId("few").hidden = !data.few.length;
  byId("cards").classList.toggle("pictures", data.few.some(row => scene?.has(row)));
  data.few.forEach((row, index) => {
    const card = element("button"), caption = element("span", `fitness ${last.columns.get("Fitness").brief(last.fitness[row])}`);
    caption.prepend(element("b", `${index + 1}. `));
    const content = scene?.has(row) ? element("canvas") : element("span", excerptOf(row), { className: "excerpt" });
    card.append(caption, content);
    card.onclick = () => {
      pointedKey = last.keys[row];
      update({ generation: last, held: view.held === last.keys[row] ? null : last.keys[row] });
      if (!dots.has(row)) update({ zoom: null, least: 0, search: "" });
      byId("who").scrollIntoView({ block: "nearest" });
    };
    byId("cards").append(card);
  });
}

/** An individual's own text if that is its genotype, and else what sets it apart. */
function excerptOf(row) {
  const genes = withRole("gene");
  if (genes.length === 1 && genes[0].isText) return genes[0].text(row).slice(0, 300);
  const descriptors = withRole("descriptor");
  const shown = descriptors.length <= MOST_CARD_LINES + 1 ? descriptors : data.map.axes.map(name => last.columns.get(name));
  const values = [...shown, ...genes.filter(column => column.isText), ...genes.filter(column => column.isNumber)].slice(0, 12);
  return values.map(column => `${column.name}\u00a0${column.text(row, column.brief)}`).join(", ");
}

function markHeldCard() {
  [...byId("cards").children].forEach((card, index) => {
    card.setAttribute("aria-pressed", last.keys[data.few[index]] === view.held);
  });
}

/** Draws the cards' pictures and the panel's, for as long as the page is open. */
function play(now) {
  const isStill = matchMedia("(prefers-reduced-motion: reduce)").matches;
  const time = isStill ? 1000 * scene.seconds : now, { generation, row } = described();
  if (scene.has(generation.lastRow(row))) scene.draw(byId("stage"), generation.lastRow(row), time);
  [...byId("cards").children].forEach((card, index) => {
    if (scene.has(data.few[index])) scene.draw(card.lastChild, data.few[index], time);
  });
  requestAnimationFrame(play);
}
