// Old and new parameters, in the controller's own names and units.

import { h } from "../base/dom.js";
import { exact } from "../base/format.js";
import { table } from "../parts/widgets.js";

export function parameterTable({ proposal, basis }, { reversed = false, unsure = false, digits = exact } = {}) {
  const [from, to] = reversed ? [proposal.tuning, basis.tuning] : [basis.tuning, proposal.tuning];
  const known = Object.keys(from).length > 0;
  const rows = Object.keys(to).map((role) => {
    const { name, unit } = proposal.parameters[role];
    return h(
      "tr",
      h("th", { scope: "row" }, name),
      known && h("td.figure.old", digits(from[role])),
      h("td.figure.new", digits(to[role])),
      h("td.quiet", unit),
    );
  });
  const [before, after] = reversed ? [unsure ? "#Approved" : "#Now", "#Restored"] : ["#Old", "#New"];
  const element = table(["Parameter", ...(known ? [before] : []), after, "Unit"], rows);
  element.classList.add("parameters");
  return element;
}
