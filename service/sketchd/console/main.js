// Chooses the view from the address, polls for it, and deals with tokens and outages.

import { ApiError, setToken, token } from "./api.js";
import { byId, say } from "./dom.js";
import { ListView } from "./list.js";
import { SketchView } from "./sketch.js";

const POLL_MILLISECONDS = 1000;
let view = null;
let timer = null;

function askForToken() {
  view.section.hidden = true;
  byId("login").hidden = false;
  say(byId("login-trouble"), token() ? "That token was not accepted." : "");
  byId("token").select();
  byId("token").focus();
}

function report(status, trouble = "") {
  say(byId("status"), status);
  say(byId("trouble"), trouble);
  document.body.classList.toggle("stale", Boolean(trouble));
}

async function poll(polled, takeFocus) {
  try {
    const answer = document.hidden && !polled.section.hidden ? null : await polled.poll();
    if (polled !== view) return;
    if (answer) polled.show(answer);
    report("Live");
    polled.section.hidden = false;
    if (takeFocus) polled.section.querySelector("h1").focus();
  } catch (error) {
    if (polled !== view) return;
    if (!(error instanceof ApiError)) throw error;
    if (error.status === 401) {
      report("Locked");
      askForToken();
      return;
    }
    report(error.status ? "Waiting" : "Unreachable", error.message);
  }
  timer = setTimeout(() => poll(polled, false), POLL_MILLISECONDS);
}

function open(takeFocus) {
  clearTimeout(timer);
  view?.close();
  for (const id of ["login", "list", "sketch"]) byId(id).hidden = true;
  const name = location.hash.match(/^#\/sketch\/(\w[\w.-]*)$/)?.[1];
  view = name ? new SketchView(name) : new ListView();
  document.title = `${view.title} · sketchd`;
  poll(view, takeFocus);
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  const given = byId("token").value.trim();
  if (!/^[!-~]+$/.test(given)) return say(byId("login-trouble"), "A token is printable ASCII, without spaces.");
  setToken(given);
  open(true);
};
addEventListener("hashchange", () => open(true));
open(false);
