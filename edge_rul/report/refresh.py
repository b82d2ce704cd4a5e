"""The live page's one script, which keeps it up to date.

A page that reloads itself loses its tables' sideways scroll, and ends on the browser's error page
when the monitor restarts. This one replaces its content instead, and keeps trying.
"""

import base64
import hashlib

REFRESH_S = 5
LOST = (
    '<p id="lost" class="banner" role="alert" hidden><b>The monitor does not answer.</b> '
    "This page is as of <time></time>, and comes back by itself.</p>"
)
SCRIPT = f"""
const main = document.querySelector("main"), lost = document.getElementById("lost");
const tables = () => [...main.querySelectorAll(".scroll")];
let shown = "", heard = new Date();
async function refresh() {{
  try {{
    const abort = new AbortController();
    setTimeout(() => abort.abort(), {1000 * REFRESH_S});
    const reply = await fetch(location.pathname, {{signal: abort.signal}});
    if (!reply.ok) throw new Error(reply.statusText);
    const text = await reply.text();
    if (text !== shown) {{
      const fresh = new DOMParser().parseFromString(text, "text/html");
      const offsets = tables().map(table => table.scrollLeft);
      main.replaceChildren(...fresh.querySelector("main").childNodes);
      tables().forEach((table, index) => table.scrollLeft = offsets[index] || 0);
      document.title = fresh.title;
    }}
    shown = text, heard = new Date(), lost.hidden = true;
  }} catch {{
    lost.querySelector("time").textContent = heard.toLocaleString([], {{timeZoneName: "short"}});
    lost.hidden = false;
  }}
  setTimeout(refresh, {1000 * REFRESH_S});
}}
setTimeout(refresh, {1000 * REFRESH_S});
"""
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
PERMISSIONS = f"script-src 'sha256-{_DIGEST}'; connect-src 'self'"
