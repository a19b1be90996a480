"use strict";

const findings = [...document.querySelectorAll("article")];
const control = (id) => document.getElementById(id);

// A rule's manual is the same under every finding, so it is not searched.
const searchable = new Map(
  findings.map((finding) => [
    finding,
    [...finding.children]
      .filter((part) => !part.classList.contains("manual"))
      .map((part) => part.textContent)
      .join(" ")
      .toLowerCase(),
  ]),
);

function applyFilters() {
  const severities = [...document.querySelectorAll("[name=severity]:checked")].map((box) => box.value);
  const words = control("search").value.toLowerCase().split(/\s+/);
  const [rule, evidence, path] = ["rule", "evidence", "path"].map((id) => control(id).value);
  for (const finding of findings) {
    const data = finding.dataset;
    finding.hidden = !(
      severities.includes(data.severity) &&
      (!rule || data.rule === rule) &&
      (!path || data.path === path) &&
      (!evidence || data.evidence.split(" ").includes(evidence)) &&
      words.every((word) => searchable.get(finding).includes(word))
    );
  }
  const shown = findings.filter((finding) => !finding.hidden).length;
  control("count").textContent = `${shown} of ${findings.length}`;
  control("nothing").hidden = shown > 0;
}

if (findings.length > 0) {
  document.querySelector("nav").addEventListener("input", applyFilters);
  applyFilters();
  // A link in the source must lead somewhere, even if the filters hide its finding.
  document.querySelector(".files")?.addEventListener("click", (event) => {
    if (event.target.hash) {
      control(event.target.hash.slice(1)).hidden = false;
    }
  });
}
