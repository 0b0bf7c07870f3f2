// @ts-check
// Every page works without this. It adds live updates, and keeps what was typed when a form fails.

const link = document.getElementById("link");

/** @param {Response} response */
async function parse(response) {
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

/** @param {Element} holder @param {string} message */
function complain(holder, message) {
  holder.querySelector(".problem")?.remove();
  const problem = Object.assign(document.createElement("p"), { className: "problem", role: "alert" });
  problem.textContent = message;
  holder.append(problem);
  problem.scrollIntoView({ block: "nearest" });
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement) || form.method !== "post") return;
  // The answer to an upload is a page of its own.
  if (form.enctype === "multipart/form-data") return;
  event.preventDefault();
  if (form.ariaBusy || (form.dataset.confirm && !confirm(form.dataset.confirm))) return;
  const body = new URLSearchParams([...new FormData(form)].map(([name, value]) => [name, `${value}`]));
  form.ariaBusy = "true";
  try {
    const action = event.submitter?.getAttribute("formaction") ?? form.action;
    const response = await fetch(action, { method: "POST", body });
    if (response.ok) return location.assign(response.url);
    complain(form, (await parse(response)).querySelector(".problem")?.textContent ?? response.statusText);
  } catch {
    complain(form, "The server did not answer. Check whether the change was made before you repeat it.");
  }
  form.ariaBusy = null;
});

// A part that is being edited is left alone, so it keeps the ETag of what its editor saw.
document.addEventListener("input", ({ target }) => {
  if (target instanceof Element) target.closest("form[method=post]")?.setAttribute("data-edited", "");
});

/** @param {Element} part @param {Element} fresh */
function replace(part, fresh) {
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  const picked = [...part.querySelectorAll("[form=picked]:checked")].map((box) => box.id);
  part.replaceWith(fresh);
  for (const id of picked) document.getElementById(id)?.setAttribute("checked", "");
  /** @param {Element} element */
  const key = (element) => element.id || element.getAttribute("href");
  const twin = focused && [...fresh.querySelectorAll("a, input, select, button")].find((e) => key(e) === key(focused));
  if (twin instanceof HTMLElement) twin.focus({ preventScroll: true });
}

let isStale = false;
let isRefreshing = false;

async function refresh() {
  isStale = true;
  if (isRefreshing || !document.querySelector("[data-live]")) return;
  isRefreshing = true;
  while (isStale) {
    isStale = false;
    const response = await fetch(location.href).catch(() => null);
    if (response?.redirected || response?.status === 403 || response?.status === 404) location.reload();
    const page = response?.ok ? await parse(response) : null;
    for (const part of document.querySelectorAll("[data-live]")) {
      const fresh = page?.getElementById(part.id);
      const isInUse = part.querySelector("[data-edited], [aria-busy]");
      for (const open of part.querySelectorAll("details[id][open]")) page?.getElementById(open.id)?.setAttribute("open", "");
      if (fresh && !isInUse && !fresh.isEqualNode(part)) replace(part, fresh);
    }
    // What radios have acknowledged causes no event, so a page that shows it keeps asking.
    isStale ||= !page || (!document.hidden && document.querySelector("[data-poll]") !== null);
    await new Promise((resume) => setTimeout(resume, 1000));
  }
  isRefreshing = false;
}

/** @type {EventSource | undefined} */
let changes;

// A browser has few connections to each host, so a hidden tab gives up its own.
function listen() {
  changes?.close();
  if (!link || document.hidden) return;
  changes = new EventSource("/console/live");
  changes.addEventListener("message", refresh);
  changes.addEventListener("ready", () => {
    Object.assign(link, { className: "open", textContent: "Live" });
    refresh();
  });
  changes.addEventListener("error", () => {
    Object.assign(link, { className: "", textContent: "Reconnecting" });
    changes?.close();
    refresh();
    setTimeout(listen, 2000);
  });
}

document.addEventListener("visibilitychange", listen);
listen();
for (const anchor of document.querySelectorAll("nav a")) {
  if (anchor.getAttribute("href") === location.pathname) anchor.ariaCurrent = "page";
}
