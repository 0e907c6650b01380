// Saves individuals as a CSV file, with all that the page knows of them.

/** A text as a cell. One that a spreadsheet would run as a formula gets a quote before it. */
function cellOf(text) {
  const isFormula = /^\s*[=+\-@]/.test(text) && Number.isNaN(Number(text));
  return `"${(isFormula ? `'${text}` : text).replaceAll('"', '""')}"`;
}

/** `individuals` are pairs of a generation and a row. */
function download(individuals, name) {
  const saved = withRole("fact", "descriptor", "learned", "gene", "extra");
  const hasFeasibility = data.infeasible.length > 0;
  const plain = number => Number.isNaN(number) ? "" : exact(number);
  function lineOf([generation, row]) {
    const cells = saved.map(column => {
      const text = generation.text(column.name, row, column.isList ? exact : plain);
      return column.isNumber ? text : cellOf(column.isList && text ? `[${text}]` : text);
    });
    return [...cells, ...hasFeasibility ? [generation.isFeasible(row)] : []].join(",");
  }
  const head = [...saved.map(headingOf), ...hasFeasibility ? ["Feasible"] : []].map(cellOf).join(",");
  const lines = [head, ...individuals.map(lineOf)].map(line => `${line}\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));  // marked as UTF-8
  element("a", "", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
