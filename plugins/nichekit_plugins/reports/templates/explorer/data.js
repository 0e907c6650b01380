// Reads what Python has packed: some generations, each with a row for each of its individuals.

const data = JSON.parse(byId("data").textContent);

/** One fact about every individual: a text, a number, or a list of numbers. */
class Column {
  constructor(packed) {
    Object.assign(this, packed);
    this.values = packed.texts ?? unpack(packed.numbers, packed.kind);
    this.isText = Boolean(packed.texts);
    this.isNumber = packed.whole === 1;
    this.isList = !this.isText && !this.isNumber;
    this.uncut &&= new Column(packed.uncut);
  }

  /** Writes one of this column's numbers with as few digits as tell its values apart. */
  brief = number => rounded(number, this.digits ??= digitsFor(extent([this.values])));

  /** The value of one row, as text. */
  text(row, format = exact) {
    if (this.isText) return this.values[row];
    return Array.from(this.values.subarray(row * this.width, (row + 1) * this.width), number => format(number)).join(", ");
  }
}

class Generation {
  #borrowed = new Map();
  #orders = new Map();
  #rowsById;

  constructor({ generation, living, hasBest, columns }) {
    Object.assign(this, { number: generation, living, hasBest });
    this.columns = new Map(columns.map(column => [column.name, new Column(column)]));
    this.ids = this.values("Id");
    this.fitness = this.values("Fitness");
    // Runs of old formats gave everybody the id -1. A negative number then stands for the row.
    this.keys = this.ids.map((id, row) => id < 0 ? -1 - row : id);
  }

  rowOf(key) {
    this.#rowsById ??= new Map(Array.from(this.keys, (each, row) => [each, row]));
    return this.#rowsById.get(key);
  }

  /** The same individual's row in the last generation, or undefined if it did not last. */
  lastRow(row) {
    return last.rowOf(this.keys[row]);
  }

  /** A column's values. If only the last generation has it, they are known for those who lasted. */
  values(name) {
    if (this.columns.has(name)) return this.columns.get(name).values;
    if (!this.#borrowed.has(name)) {
      const { values, isText } = last.columns.get(name);
      this.#borrowed.set(name, Array.from(this.keys, key => values[last.rowOf(key)] ?? (isText ? "" : NaN)));
    }
    return this.#borrowed.get(name);
  }

  /** One value as text, which is empty if it is not known. */
  text(name, row, format) {
    if (this.columns.has(name)) return this.columns.get(name).text(row, format);
    return this.lastRow(row) === undefined ? "" : last.columns.get(name).text(this.lastRow(row), format);
  }

  /** The rows in the order of a column. Unknown values come last, and ties keep their order. */
  sorted(name, descending) {
    const key = `${descending} ${name}`;
    if (!this.#orders.has(key)) {
      const values = this.values(name), sign = descending ? -1 : 1;
      const compare = last.columns.get(name).isText
        ? new Intl.Collator("en", { numeric: true }).compare
        : (a, b) => a - b;
      const byValue = (a, b) => Number.isNaN(values[a]) - Number.isNaN(values[b])
        || sign * compare(values[a], values[b]) || a - b;
      this.#orders.set(key, Uint32Array.from(this.ids.keys()).sort(byValue));
    }
    return this.#orders.get(key);
  }

  isFeasible(row) {
    return !infeasibleKeys.has(this.keys[row]);
  }
}

const generations = data.generations.map(packed => new Generation(packed));
const last = generations.at(-1);
const columns = [...last.columns.values()];
const withRole = (...roles) => roles.flatMap(role => columns.filter(column => column.role === role));
const infeasibleKeys = new Set(data.infeasible.map(row => last.keys[row]));

/** The last generation that has this individual, if any does. */
const lastGenerationWith = key => generations.findLast(each => each.rowOf(key) !== undefined);

/** The rows that the few worth a look have in a generation. One is undefined if it is not there. */
const fewIn = generation => data.few.map(row => generation.rowOf(last.keys[row]));
