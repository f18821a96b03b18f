// Fetches the page again each second, and shows what has changed.

const PAUSE_MS = 1000;
const TIMEOUT_MS = 5000;

/**
 * Leaves alone what is the same, so that a selection or a table's scrolling stays.
 * @param {Node} shown
 * @param {Node} fresh
 * @returns {void}
 */
function update(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  const [old, wanted] = [Array.from(shown.childNodes), Array.from(fresh.childNodes)];
  if (old.length === wanted.length && shown.cloneNode().isEqualNode(fresh.cloneNode())) {
    old.forEach((child, index) => update(child, wanted[index]));
  } else {
    shown.parentNode?.replaceChild(fresh, shown);
  }
}

/** @returns {Promise<boolean>} Whether the process has answered. */
async function refresh() {
  const response = await fetch(location.pathname, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  const shown = document.querySelector("main");
  if (!response.ok || !fresh || !shown) return false;
  update(shown, fresh);
  return true;
}

for (;;) {
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  if (document.hidden) continue;
  const hasAnswered = await refresh().catch(() => false);
  document.getElementById("lost")?.toggleAttribute("hidden", hasAnswered);
}
