// Chooses the page from the address, and polls for it.
//
// A page is {root, url(), show(answer), lose(), close()}.

import { channelPage } from "./channel.js";
import { overviewPage } from "./overview.js";
import { duration } from "./text.js";

const PERIOD_MS = 1000;
const PATIENCE_MS = 8000;
const [link, lost, node] = ["link", "lost", "node"].map((id) => document.getElementById(id));

let page, timer, request, heard;

async function poll() {
  clearTimeout(timer);
  request?.abort();
  const own = (request = new AbortController());
  const deadline = setTimeout(() => own.abort(), PATIENCE_MS);
  let answer = null;
  try {
    const response = await fetch(page.url(), { signal: own.signal });
    if (response.ok) answer = await response.json();
  } catch {} // Whatever the cause, it is shown as a lost connection.
  clearTimeout(deadline);
  if (own !== request) return;

  timer = setTimeout(() => document.hidden || poll(), PERIOD_MS);
  showLink(answer);
  if (answer) page.show(answer);
  else page.lose();
}

function showLink(answer) {
  document.body.classList.toggle("lost", !answer);
  link.classList.toggle("live", Boolean(answer));
  link.textContent = answer ? "live" : "reconnecting";
  lost.hidden = Boolean(answer);
  if (answer) {
    heard = Date.now();
    node.textContent = answer.node;
    document.title = [answer.name, answer.node, "cellgauge"].filter(Boolean).join(" · ");
  } else {
    const since = heard ? ` for ${duration((Date.now() - heard) / 1000)}, so nothing here is current` : "";
    lost.textContent = `No answer from cellgauge${since}. Trying again.`;
  }
}

function route() {
  page?.close();
  const name = new URLSearchParams(location.hash.slice(2)).get("channel");
  page = name === null ? overviewPage() : channelPage(name, poll);
  document.getElementById("page").replaceChildren(page.root);
  scrollTo(0, 0);
  poll();
}

addEventListener("hashchange", route);
// A hidden tab asks for nothing, so what it holds is old when it comes back.
document.addEventListener("visibilitychange", () => (document.hidden ? page.lose() : poll()));
route();
