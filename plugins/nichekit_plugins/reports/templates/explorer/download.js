// Saves individuals as a CSV file, with all that the page knows of them.

/** A text as a cell. One that a spreadsheet would run as a formula gets a quote before it. */
function cellOf(text) {
  const isFormula = /^\s*[=+\-@]/.test(text) && Number.isNaN(Number(text));
  return `"${(isFormula ? `'${text}` : text).replaceAll('"', '""')}"`;
}

const savedColumns = () => withRole("fact", "descriptor", "learned", "gene", "extra");

function downloadTheFew() {
  const saved = savedColumns().map(column => column.uncut ?? column);
  const textOf = (column, row, format) => column.text(columns.includes(column) ? row : data.few.indexOf(row), format);
  save("worth-a-look.csv", saved, data.few.map(row => lineOf(saved, last, row, textOf)));
}

function downloadSelection() {
  const saved = savedColumns();
  save("individuals.csv", saved, selection().map(([generation, row]) =>
    lineOf(saved, generation, row, (column, _, format) => generation.text(column.name, row, format))));
}

function lineOf(saved, generation, row, textOf) {
  const cells = saved.map(column => {
    const unknown = column.isList ? "NaN" : "";
    const text = textOf(column, row, number => Number.isNaN(number) ? unknown : exact(number));
    return column.isNumber ? text : cellOf(column.isList && text ? `[${text}]` : text);
  });
  if (data.infeasible.length) cells.push(generation.isFeasible(row));
  return cells.join(",");
}

function save(fileName, saved, lines) {
  const headings = saved.map(headingOf);
  if (data.infeasible.length) headings.push("Feasible");
  const parts = [headings.map(cellOf).join(","), ...lines].map(line => `${line}\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...parts], { type: "text/csv" }));  // marked as UTF-8
  element("a", "", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
