"""The HTML report in a real browser."""

import html
import json
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from atomicity_report import formats
from atomicity_report.model import Report
from atomicity_rules.review import view_for
from projects import static, witnessed

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)

# The page's own policy lets no script be added to it, so this one works on it from a frame around it.
DRIVER = """<iframe src="report.html" width="1100" height="900"></iframe><pre id="seen"></pre><script>
onload = () => {
  const page = frames[0].document;
  const all = (query) => [...page.querySelectorAll(query)];
  const shown = () => all("article").filter((e) => e.offsetHeight > 0).map((e) => e.dataset.rule);
  const choose = (id, value) => {
    const control = page.getElementById(id);
    control.value = value;
    control.dispatchEvent(new Event("input", {bubbles: true}));
    const rules = shown();
    control.value = "";
    return rules;
  };
  const result = {start: shown()};
  page.querySelector("[name=severity][value=note]").click();
  result.notes = shown();
  result.search = choose("search", "NEEDLE");
  result.rule = choose("rule", "lock-leak");
  result.evidence = choose("evidence", "witnessed");
  result.path = choose("path", "other.py");
  page.querySelector('.files a[href="#finding-2"]').click();
  result.linked = shown();
  choose("rule", "");
  result.shaded = all("#finding-1 figure tr")
    .filter((row) => getComputedStyle(row).backgroundColor !== "rgba(0, 0, 0, 0)")
    .map((row) => row.cells[0].textContent);
  const lefts = all(".step").map((step) => step.getBoundingClientRect().left);
  result.lanes = lefts.map((left) => [...new Set(lefts)].indexOf(left));
  const boxes = all("svg rect").map((box) => box.getBoundingClientRect());
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const overlap = boxes.some((a) => boxes.some((b) => a !== b && meet(a, b)));
  result.graph = [boxes.length, all("svg polygon").length, overlap];
  result.title = page.querySelector("h2").textContent;
  result.images = page.images.length;
  document.getElementById("seen").textContent = JSON.stringify(result);
};
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium; run .ci/install-tools")
def test_the_page_filters_shades_and_draws(settings, tmp_path):
    first = witnessed("<img src=x>")
    leak = static(rule="lock-leak", message="a needle")
    report = Report(
        [first, leak, replace(leak, rule="data-race", severity="note", message="", path="other.py")]
    )
    formats.write(report, "html", tmp_path / "report.html", view_for(settings, "error"))
    (tmp_path / "driver.html").write_text(DRIVER)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files", "--dump-dom"]
    flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [
        BROWSER,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "driver.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=100).stdout
    assert json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', dom)[1])) == {
        "start": ["lost-update", "lock-leak"],
        "notes": ["lost-update", "lock-leak", "data-race"],
        "search": ["lock-leak"],
        "rule": ["lock-leak"],
        "evidence": ["lost-update"],
        "path": ["data-race"],
        "linked": ["lock-leak", "data-race"],
        "shaded": ["10", "11", "12"],
        "lanes": [0, 1, 1, 0],
        "graph": [4, 4, False],
        "title": first.message,
        "images": 0,
    }
