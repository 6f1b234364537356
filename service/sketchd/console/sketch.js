// One sketch: its live fit, spectrum and correlations.

import { ApiError, pathOf, rate, request } from "./api.js";
import { byId, count, figures, html, memory, number, say } from "./dom.js";
import { HeatMap } from "./heat-map.js";
import { coefficientRows, spectrum } from "./plots.js";
import { Question } from "./question.js";
import { querySnippets } from "./snippets.js";

const MOST_COLUMNS_DRAWN = 1000;

/** Keeps one panel up to date, with one query at a time and most of the server's time left free. */
class Panel {
  #shown = null;
  #isBusy = false;
  #restUntil = 0;

  constructor(ask, show, fail) {
    Object.assign(this, { ask, show, fail });
  }

  async refresh(question, version) {
    this.wanted = question === null ? null : { question, version };
    const isSameQuestion = this.#shown?.question === question;
    if (this.#isBusy || !this.wanted) return;
    if (isSameQuestion && (this.#shown.version === version || performance.now() < this.#restUntil)) return;
    const [asked, start] = [this.wanted, performance.now()];
    const isStillWanted = () => this.wanted?.question === question;
    this.#isBusy = true;
    this.#shown = asked;
    try {
      const answer = await this.ask();
      if (isStillWanted()) this.show(answer);
      else this.#shown = null;
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (error.status !== 422 || !isStillWanted()) this.#shown = null;
      if (error.status && isStillWanted()) this.fail(error.message);
    } finally {
      this.#isBusy = false;
      this.#restUntil = performance.now() + 4 * (performance.now() - start);
    }
    if (this.wanted && !isStillWanted()) this.refresh(this.wanted.question, this.wanted.version);
  }
}

export class SketchView {
  section = byId("sketch");
  #question = new Question(() => this.#onQuestion());
  #heatMap = new HeatMap();
  #info;
  #panels;

  constructor(name) {
    this.title = name;
    const ask = (route, body) => request(`${pathOf(name)}/${route}`, body);
    const drawn = () => [...this.#question.features.slice(0, MOST_COLUMNS_DRAWN - 1), this.#question.query.target];
    const center = () => this.#question.centered;
    this.poll = () => request(`${pathOf(name)}?digest=false`);
    this.#panels = [
      new Panel(() => ask("regress", this.#question.query), (fit) => this.#showFit(fit), (text) => this.#hideFit(text)),
      new Panel(
        () => ask("low-rank", { rank: Math.min(drawn().length, this.#info.config.size), columns: drawn(), center: center() }),
        (found) => this.#showSpectrum(found),
        (text) => this.#note("spectrum", text, false),
      ),
      new Panel(
        () => ask("product", { left: drawn(), right: drawn(), center: center() }),
        (product) => this.#showCorrelations(product),
        (text) => this.#note("heat", text, false),
      ),
    ];
    byId("name").textContent = name;
    byId("snippets").replaceChildren();
    this.#clear("Fitting…");
  }

  show(info) {
    this.#info = info;
    const { embedding, size, precision } = info.config;
    figures(byId("facts"), [
      ["Columns", count(info.columns.length)],
      ["Rows", count(info.n_rows)],
      ["Updates", count(info.updates)],
      ["Ingest rate", rate(info)],
      ["Memory", memory(info.bytes)],
      ["Sketch", `${embedding}, size ${count(size)}, ${precision}`],
    ]);
    if (this.#question.follow(info)) this.#onQuestion();
    else this.#refresh();
  }

  close() {
    for (const panel of this.#panels) panel.refresh(null);
  }

  #onQuestion() {
    const { query } = this.#question;
    byId("snippets").replaceChildren(...(query ? querySnippets(this.title, query) : []));
    this.#refresh();
  }

  #refresh() {
    const { query, features } = this.#question;
    if (!query) this.#clear("This sketch has no columns yet. They will appear with its first updates.");
    for (const panel of this.#panels) panel.refresh(query && JSON.stringify([query, features]), this.#info.batches);
  }

  #clear(text) {
    this.#hideFit(text);
    for (const panel of ["spectrum", "heat"]) this.#note(panel, "", false);
  }

  #hideFit(text) {
    say(byId("fit-trouble"), text);
    byId("fit").hidden = true;
  }

  #note(panel, text, isShown) {
    say(byId(`${panel}-note`), text);
    byId(panel).hidden = !isShown;
  }

  #showFit(fit) {
    // The server may have gained a column since the last poll, and then the fit has it too.
    const known = this.#info.columns.filter((name) => Object.hasOwn(fit.coefficients, name));
    const { rows, axis } = coefficientRows(fit, [...new Set([...known, ...Object.keys(fit.coefficients)])]);
    say(byId("fit-trouble"), "");
    byId("fit").hidden = false;
    byId("terms").replaceChildren(...rows);
    byId("axis").replaceChildren(axis);
    byId("warnings").replaceChildren(...fit.warnings.map((text) => html("li", {}, text)));
    figures(byId("quality"), [
      ["R²", fit.r_squared === null ? "–" : fit.r_squared.toFixed(4)],
      ["Expected excess", `${number(100 * fit.excess, 2)}%`],
      ["Residual norm", number(fit.residual_norm)],
      ["Rank", count(fit.rank)],
    ]);
  }

  #scope(names) {
    const some = names.length <= this.#question.features.length ? `the first ${names.length - 1} features` : "the chosen features";
    return `Of ${some} and the target, ${this.#question.centered ? "centred" : "not centred"}.`;
  }

  #showSpectrum(found) {
    byId("spectrum").replaceChildren(spectrum(found.singular_values));
    this.#note("spectrum", `${this.#scope(found.columns)} Each is within about ${number(100 * found.relative_error, 2)}%.`, true);
  }

  #showCorrelations(product) {
    this.#heatMap.show(product);
    this.#note("heat", `${this.#scope(product.left)} Each is within about ${number(2 / Math.sqrt(this.#info.config.size), 2)}.`, true);
  }
}
