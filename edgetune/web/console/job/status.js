// How far a job has come, and what its user must know first.

import { h } from "../base/dom.js";
import { capital, exact, moment, sentence } from "../base/format.js";
import { withLabels } from "../file/labels.js";
import { icon } from "../parts/icons.js";
import { notice } from "../parts/notices.js";
import { isPaused } from "../parts/states.js";
import { facts } from "../parts/widgets.js";

const STAGES = {
  checking: "Check",
  running: "Test",
  analysing: "Analyse",
  proposed: "Approve",
  applying: "Write",
  probation: "Probation",
};
const ENDINGS = {
  refused: ["warning", "Refused"],
  aborted: ["warning", "Aborted"],
  rejected: ["info", "Not applied"],
  expired: ["info", "Not applied"],
  rolled_back: ["warning", "The old parameters are back in the controller"],
};
const TRYING = {
  restore: "edgetune is still trying to restore the loop.",
  rollback: "edgetune is still trying to put the old parameters back.",
  probation: "edgetune is still trying to watch the new tuning.",
};

export function stillTrying(job) {
  return job.pending && h("p", TRYING[job.pending]);
}

/** Only for a job that is on its way. */
export function stages(job) {
  const now = Object.keys(STAGES).indexOf(job.state);
  if (now < 0 || job.proposal?.blocked || job.probation_over) return [];
  return Object.values(STAGES).map((words, index) =>
    h(
      index < now ? "li.done" : "li",
      { "aria-current": index === now && "step" },
      h("span", index < now ? icon("good") : index + 1),
      words,
    ),
  );
}

export function byHand(job) {
  const { unit, op_unit } = job.site;
  const parameters = Object.values(job.proposal?.parameters ?? {});
  const units = new Map([["output", op_unit], ["setpoint", unit]]);
  const pairs = Object.entries(job.by_hand).map(([name, value]) => {
    const own = parameters.find((each) => each.name === name);
    const shown = typeof value === "number" ? exact(value, own?.unit ?? units.get(name)) : capital(value);
    return [own ? name : capital(name), h("b", shown)];
  });
  return pairs.length > 0 && facts(...pairs);
}

function outcome(job) {
  const reason = job.reason && h("p", job.reason);
  if (job.state === "needs_attention") {
    const values = byHand(job);
    const advice = h("p", values ? "Look at the loop in the PLC. It should have:" : "Look at the loop in the PLC.");
    return notice("alarm", "The state of this loop is not confirmed", reason, stillTrying(job), advice, values);
  }
  if (job.state === "applied") {
    const approval = job.approved_at && h("p", `Approved by ${job.approved_by} at ${moment(job.approved_at)}.`);
    return notice("good", "The new parameters were applied", approval, reason);
  }
  if (isPaused(job)) return notice("warning", job.reason, h("p", "The new tuning is not judged meanwhile."));
  if (job.state in ENDINGS) return notice(...ENDINGS[job.state], reason);
  return job.reason && notice("info", job.reason);
}

export function warningList({ warnings }) {
  return h("ul", warnings.map((text) => h("li", withLabels(text))));
}

export function remarks(job) {
  const { warnings, proposal } = job;
  const title = warnings.length === 1 ? "Warning" : `${warnings.length} warnings`;
  return [
    outcome(job),
    warnings.length > 0 && notice("warning", title, warningList(job)),
    job.state === "proposed" && proposal.blocked && notice("info", "For entry by hand", h("p", sentence(proposal.notice))),
  ];
}
