"""What surrounds the page's content: its style, and the script that refreshes it and says when it is stale."""

import base64
import hashlib

from .markup import Markup, tag

_STYLE = """
:root { color-scheme: light dark; --back: #f2f4f6; --card: #fff; --text: #1b2127; --faint: #59636e; --rule: #dde2e7;
  --line: #1668b8; --bad: #b3261e; }
@media (prefers-color-scheme: dark) { :root { --back: #14181c; --card: #1f252b; --text: #e6eaee; --faint: #9ba6b1;
  --rule: #353e47; --line: #6cb2f5; --bad: #ff8a80; } }
* { box-sizing: border-box; }
body { margin: 0; background: var(--back); color: var(--text); font: 15px/1.4 system-ui, sans-serif;
  overflow-wrap: anywhere; }
main { max-width: 1200px; margin: auto; padding: 12px; display: grid; gap: 12px;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, 460px), 1fr)); }
header, section { border-radius: 8px; padding: 12px 16px; background: var(--card); min-width: 0; }
header, .wide { grid-column: 1 / -1; }
header { color: #fff; }
header.ok { background: #1d7a3c; } header.warning { background: #975a00; } header.critical { background: #b3261e; }
h1 { margin: 0; font-size: 1.7em; } h2 { margin: 0 0 6px; font-size: 1.1em; }
p { margin: 4px 0; } ul { margin: 6px 0; padding-left: 20px; }
small, th, .scale, .ticks { color: var(--faint); font-size: .85em; font-weight: normal; }
small { display: block; } .bad { color: var(--bad); font-weight: bold; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: 4px 10px 4px 0; overflow-wrap: break-word; }
td:first-child { overflow-wrap: anywhere; }
tr + tr, article + article { border-top: 1px solid var(--rule); }
.pairs td:first-child { width: 45%; }
article { padding: 6px 0; } article p { white-space: pre-wrap; }
.plots { display: grid; gap: 12px 24px; grid-template-columns: repeat(auto-fill, minmax(min(100%, 320px), 1fr)); }
figure { margin: 0; display: grid; grid-template-columns: 4em minmax(0, 1fr); column-gap: 6px; }
figcaption, .ticks { grid-column: 2; }
.scale, .ticks { display: flex; justify-content: space-between; white-space: nowrap; }
.scale { grid-column: 1; flex-direction: column; text-align: right; }
svg { width: 100%; height: 100px; border: 1px solid var(--rule); }
path { fill: none; vector-effect: non-scaling-stroke; } rect { fill: #8885; }
.grid { stroke: var(--rule); } .line { stroke: var(--line); stroke-width: 2; stroke-linecap: round; }
#stale { position: sticky; top: 0; z-index: 1; margin: 0; padding: 14px; background: #b3261e; color: #fff;
  font-size: 1.2em; font-weight: bold; text-align: center; }
.stale main { filter: grayscale(1); opacity: .45; } .stale h1 { text-decoration: line-through; }
"""

# The age is by the browser's clock alone, since the station's may be wrong.
_SCRIPT = """
const REFRESH_MS = 5000, STALE_MS = 15000;
let answeredAt = Date.now();
function showAge() {
  const ms = Date.now() - answeredAt, isStale = ms > STALE_MS, banner = document.getElementById("stale");
  const age = ms < 120000 ? Math.round(ms / 1000) + " s" : Math.round(ms / 60000) + " min";
  banner.hidden = !isStale;
  banner.textContent = isStale ? "Out of date: no answer from the station for " + age + "." : "";
  document.body.classList.toggle("stale", isStale);
  if (isStale) document.title = "No answer - tofstream";
}
async function refresh() {
  try {
    const reply = await fetch(location.href, {cache: "no-store", signal: AbortSignal.timeout(STALE_MS)});
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    const content = page.getElementById("station");
    if (reply.ok && content) {
      document.getElementById("station").replaceWith(content);
      document.title = page.title;
      answeredAt = Date.now();
    }
  } catch {
    // showAge tells of it.
  }
  showAge();
  setTimeout(refresh, REFRESH_MS);
}
setTimeout(refresh, REFRESH_MS);
setInterval(showAge, 1000);
document.addEventListener("visibilitychange", showAge);
"""


def _allowed(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


_POLICY = (
    f"default-src 'none'; connect-src 'self'; img-src data:; style-src {_allowed(_STYLE)}; "
    f"script-src {_allowed(_SCRIPT)}"
)


def whole_page(title: str, *content: Markup) -> bytes:
    """UTF-8. Its policy lets the browser run no other script, and fetch nothing from elsewhere."""
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f'<noscript><meta http-equiv="refresh" content="10"></noscript>{tag("title", title)}<style>{_STYLE}</style>'
        '</head><body><div id="stale" role="alert" hidden></div>'
        f"{tag('main', *content, id='station')}<script>{_SCRIPT}</script></body></html>"
    ).encode(errors="replace")
