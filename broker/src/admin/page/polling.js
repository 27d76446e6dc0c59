// Asks for the token, keeps it for this tab, and refreshes the page every second.
import { badge, duration, el, update } from "./elements.js";
import { details, overview } from "./views.js";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 5000;
const STORAGE_KEY = "broker-admin-token";
const FILTER_ABOVE_TENANTS = 8;
const byId = (id) => document.getElementById(id);
let timer;
// An answer to an earlier refresh must not overwrite a later one.
let latest = 0;

class TokenRefused extends Error {}

async function ask(path) {
  const token = sessionStorage.getItem(STORAGE_KEY);
  if (!/^[!-~]+$/.test(token)) throw new TokenRefused();
  const headers = { authorization: `Bearer ${token}` };
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 401) throw new TokenRefused();
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

function askForToken(problem) {
  sessionStorage.removeItem(STORAGE_KEY);
  for (const id of ["tenants", "detail", "state"]) byId(id).replaceChildren();
  byId("problem").textContent = problem;
  byId("main").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}

function show({ tenants, nowMs, uptimeMs }, selected, samples) {
  const wanted = byId("filter").value.trim().toLowerCase();
  byId("filter").hidden = tenants.length <= FILTER_ABOVE_TENANTS && wanted === "";
  byId("sign-in").hidden = true;
  byId("main").hidden = false;
  byId("main").classList.remove("stale");
  update(byId("state"), [el("span", {}, `up ${duration(uptimeMs)} `), badge("green", "live")]);
  update(
    byId("tenants"),
    overview(
      tenants.filter(({ name }) => name.toLowerCase().includes(wanted)),
      selected,
    ),
  );
  update(byId("detail"), selected ? details(selected, samples, nowMs) : []);
}

async function refresh() {
  clearTimeout(timer);
  if (sessionStorage.getItem(STORAGE_KEY) === null) return askForToken("");
  if (document.hidden) return;
  const turn = ++latest;
  try {
    const report = await ask("api/status");
    const selected = report.tenants.find(({ name }) => `#${name}` === location.hash) ?? report.tenants[0];
    const history = selected && (await ask(`api/history?tenant=${encodeURIComponent(selected.name)}`));
    if (turn !== latest) return;
    show(report, selected, history?.samples);
  } catch (error) {
    if (turn !== latest) return;
    if (error instanceof TokenRefused) return askForToken("The broker refused that token.");
    byId("main").classList.add("stale");
    update(byId("state"), [badge("red", `no answer from the broker (${error.message})`)]);
  }
  timer = setTimeout(refresh, REFRESH_MS);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(STORAGE_KEY, byId("token").value.trim());
  byId("token").value = "";
  refresh();
});
byId("filter").addEventListener("input", refresh);
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", refresh);
refresh();
