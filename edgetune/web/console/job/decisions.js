// The buttons that a job's state offers, and the questions that they ask first.

import { path, post } from "../base/api.js";
import { h } from "../base/dom.js";
import { between } from "../base/format.js";
import { abortButton } from "../parts/abort.js";
import { confirmFirst } from "../parts/dialog.js";
import { icon } from "../parts/icons.js";
import { notice } from "../parts/notices.js";
import { isPaused, mayAbort } from "../parts/states.js";
import { field } from "../parts/widgets.js";
import { parameterTable } from "./parameters.js";
import { byHand, stillTrying, warningList } from "./status.js";

const GIVEN_UP = {
  restore: "The loop stays as it is now, which may be in manual or off its setpoint.",
  rollback: "The tuning that was to be taken back may stay in the controller.",
  probation: "The probation ends, and a bad tuning is not rolled back automatically.",
};

/** Whether an approved job that did not end well may have left new values, and can take them back. */
function mayHoldNewValues(job) {
  if (!(job.approved_at && job.proposal && job.basis)) return false;
  if (job.state === "aborted") return !/old values are confirmed|runs the old tuning/.test(job.reason);
  return !["restore", "rollback"].includes(job.pending); // edgetune must first finish or give up
}

/** Each question is about the job as it stood when its button was drawn. */
export function decisions(job, desk) {
  const { loop, proposal, site } = job;
  const act = (action, body) => async () => {
    await desk.decided(await post(path`jobs/${job.id}/${action}`, body?.()));
  };

  function approve() {
    const content = [
      job.warnings.length > 0 && notice("warning", "Mind the warnings", warningList(job)),
      parameterTable(job),
      h("p", proposal.notice),
      h("p.quiet", "Digest ", h("code", proposal.digest.slice(0, 16))),
    ];
    const action = act("approve", () => ({ digest: proposal.digest }));
    confirmFirst(`Write these values to ${loop}?`, content, "Write to the PLC", action);
  }

  function reject() {
    const reason = h("textarea", { rows: 3, maxlength: 2000, required: true });
    const action = act("reject", () => ({ reason: reason.value.trim() }));
    confirmFirst("Reject this proposal?", field("Reason, for the audit trail", reason), "Reject", action);
  }

  function rollBack() {
    const title = `Put the old values back in ${loop}?`;
    const unsure = !["probation", "applied"].includes(job.state);
    const words = unsure && h("p", "The block is read first. A tuning that somebody else entered is not overwritten.");
    confirmFirst(title, [parameterTable(job, { reversed: true, unsure }), words], "Roll back", act("rollback"));
  }

  function verify() {
    const words = h(
      "p",
      "The setpoint is stepped and then put back, with the loop in automatic. The answer is compared ",
      `with the prediction. The step stops if the PV leaves ${between(site.pv_limits, site.unit)} `,
      `or the output leaves ${between(site.op_limits, site.op_unit)}.`,
      job.state === "applied" && " Probation is over, so a bad answer does not roll the tuning back.",
    );
    confirmFirst(`Step the setpoint of ${loop}?`, words, "Step the setpoint", act("verify"));
  }

  function acknowledge() {
    const title = `Have you seen to ${loop} in the PLC?`;
    if (!job.pending) {
      const words = h("p", "The alarm ends, and the loop takes new jobs. edgetune restores nothing more for this job.");
      confirmFirst(title, [byHand(job), words], "Acknowledge", act("acknowledge"));
      return;
    }
    const content = [
      byHand(job),
      stillTrying(job),
      h("p", h("b", "Keep trying"), " records that you have seen this. The job needs attention until edgetune succeeds."),
      h("p", h("b", "Stop trying"), " leaves the loop to you. ", GIVEN_UP[job.pending]),
    ];
    const keepTrying = act("acknowledge", () => ({ keep_trying: true }));
    confirmFirst(title, content, "Keep trying", keepTrying, { verb: "Stop trying", action: act("acknowledge") });
  }

  const button = (spec, onclick, ...content) => h(spec, { onclick }, content);
  if (mayAbort(job)) return abortButton(job, desk.decided);
  const back = button("button", rollBack, icon("undo"), "Roll back…");
  switch (job.state) {
    case "proposed":
      return [
        button("button", reject, "Reject…"),
        !proposal.blocked && button("button.primary", approve, icon("good"), "Approve…"),
      ];
    case "probation":
    case "applied":
      return [!isPaused(job) && button("button", verify, "Verify…"), back];
    case "needs_attention":
      return [mayHoldNewValues(job) && back, button("button.primary", acknowledge, "Acknowledge…")];
    case "aborted":
      return mayHoldNewValues(job) && back;
    default:
      return [];
  }
}
