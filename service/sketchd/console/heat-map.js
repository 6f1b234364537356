// The correlation heat map: a pixel a cell, scaled up, so 500 columns cost no more to draw than 5.

import { byId, html } from "./dom.js";

const SIDE = 1000;
const MOST_LABELS = 24;
const [NEGATIVE, NEUTRAL, POSITIVE, UNDEFINED] = [[179, 88, 6], [247, 247, 247], [31, 95, 191], [150, 150, 150]];
const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

function colour(value) {
  if (!Number.isFinite(value)) return UNDEFINED;
  return NEUTRAL.map((part, k) => part + Math.abs(value) * ((value < 0 ? NEGATIVE : POSITIVE)[k] - part));
}

export class HeatMap {
  #canvas = byId("heat-map");
  #cursor = null;
  #names = [];
  #values;
  #picture;
  #margin;

  constructor() {
    Object.assign(this.#canvas, { width: SIDE, height: SIDE });
    this.#canvas.onpointermove = this.#canvas.onpointerdown = ({ offsetX, offsetY }) => {
      const cell = (offset) =>
        Math.floor((((offset * SIDE) / this.#canvas.clientWidth - this.#margin) / (SIDE - this.#margin)) * this.#names.length);
      this.#point(cell(offsetY), cell(offsetX));
    };
    this.#canvas.onfocus = () => this.#point(...(this.#cursor ?? [0, 0]));
    this.#canvas.onkeydown = (event) => {
      if (!MOVES[event.key]) return;
      event.preventDefault();
      this.#point(...(this.#cursor ?? [0, 0]).map((at, k) => at + MOVES[event.key][k] * (event.shiftKey ? 10 : 1)));
    };
  }

  /** Show the answer of /product. */
  show({ left: names, matrix }) {
    const lengths = matrix.map((row, k) => Math.sqrt(row[k]));
    this.#names = names;
    this.#values = matrix.map((row, i) => row.map((value, j) => value / lengths[i] / lengths[j]));
    this.#margin = names.length <= MOST_LABELS ? 240 : 0;
    const image = new ImageData(names.length, names.length);
    image.data.fill(255);
    this.#values.flat().forEach((value, k) => image.data.set(colour(value), 4 * k));
    this.#picture = Object.assign(html("canvas"), { width: names.length, height: names.length });
    this.#picture.getContext("2d").putImageData(image, 0, 0);
    this.#listStrongest();
    if (this.#cursor) this.#point(...this.#cursor);
    else {
      byId("cell").textContent = "Point at a cell, or use the arrow keys.";
      this.#draw();
    }
  }

  #describe(i, j) {
    const value = this.#values[i][j];
    const text = Number.isFinite(value) ? value.toFixed(2) : "undefined, as one is constant";
    return [html("bdi", {}, this.#names[i]), " and ", html("bdi", {}, this.#names[j]), `: ${text}`];
  }

  #listStrongest() {
    const best = [];
    this.#values.forEach((row, i) => {
      for (let j = i + 1; j < row.length; j++) {
        if (Math.abs(row[j]) > (best[2]?.size ?? 0)) {
          best.push({ size: Math.abs(row[j]), i, j });
          best.sort((a, b) => b.size - a.size).splice(3);
        }
      }
    });
    byId("pairs").replaceChildren(...best.flatMap(({ i, j }, k) => [k ? "; " : "Strongest: ", ...this.#describe(i, j)]));
  }

  #point(...cell) {
    if (!this.#names.length) return;
    this.#cursor = cell.map((at) => Math.min(Math.max(at, 0), this.#names.length - 1));
    byId("cell").replaceChildren(...this.#describe(...this.#cursor));
    this.#draw();
  }

  #draw() {
    const pen = this.#canvas.getContext("2d");
    const [margin, step] = [this.#margin, (SIDE - this.#margin) / this.#names.length];
    pen.reset();
    pen.imageSmoothingEnabled = false;
    pen.drawImage(this.#picture, margin, margin, SIDE - margin, SIDE - margin);
    if (this.#cursor) {
      const [size, middle] = [Math.max(step, 16), (at) => margin + (at + 0.5) * step];
      pen.lineWidth = 5;
      pen.strokeRect(middle(this.#cursor[1]) - size / 2, middle(this.#cursor[0]) - size / 2, size, size);
    }
    if (!margin) return;
    Object.assign(pen, { font: "29px system-ui", textBaseline: "middle", fillStyle: getComputedStyle(this.#canvas).color });
    this.#names.forEach((name, k) => {
      const letters = [...name];
      const label = letters.length > 14 ? `${letters.slice(0, 13).join("")}…` : name;
      const middle = margin + (k + 0.5) * step;
      pen.textAlign = "right";
      pen.fillText(label, margin - 12, middle, margin - 12);
      pen.textAlign = "left";
      pen.setTransform(0, -1, 1, 0, middle, margin - 12);
      pen.fillText(label, 0, 0, margin - 12);
      pen.resetTransform();
    });
  }
}
