// A job, from its test to whatever became of it. All of it is read again after a reload.

import { get, path } from "../base/api.js";
import { h, region } from "../base/dom.js";
import { poll } from "../base/polling.js";
import { session } from "../base/session.js";
import { decisions } from "../job/decisions.js";
import { liveTest } from "../job/live.js";
import { probation } from "../job/probation.js";
import { proposalView } from "../job/proposal.js";
import { jobRecord } from "../job/record.js";
import { remarks, stages } from "../job/status.js";
import { isPaused, stateBadge, subjectOf } from "../parts/states.js";
import { titleBar } from "../parts/widgets.js";

export async function jobScreen(signal, id) {
  const [state, buttons] = [region("div.state", { role: "status" }), region("div.buttons")];
  const [steps, said, body] = [region("ol.stages"), region("div.stack"), region("div.stack")];
  const [watch, record] = [probation(), jobRecord()];
  let job, view;
  let decided = 0; // an answer to a decision is newer than any poll that was under way
  let drawing = Promise.resolve();

  /** What the parts of the screen may do. */
  const desk = {
    decided(answer) {
      decided += 1;
      return show(answer).catch(() => {}); // the decision stands, and the next poll mends the screen
    },
    // While a proposal is being worked out, the one on the screen must not be approved.
    async recomputing(work) {
      screen.classList.add("recomputing");
      buttons.inert = true;
      try {
        await desk.decided(await work());
      } finally {
        screen.classList.remove("recomputing");
        buttons.inert = false;
      }
    },
  };

  function show(latest) {
    drawing = drawing.catch(() => {}).then(() => draw(latest));
    return drawing;
  }

  async function draw(latest) {
    job = latest;
    body.draw(Boolean(job.model), () => (view = job.model ? proposalView(job, desk) : liveTest(job)));
    // Abort and the state are drawn whatever else fails, but after the values that Approve is for.
    try {
      await view.show(job);
    } finally {
      const stage = [job.state, Boolean(job.phase), isPaused(job), job.pending, job.probation_over, job.proposal?.digest];
      state.draw(stage, () => stateBadge(job));
      steps.draw(stage, () => stages(job));
      buttons.draw(stage, () => session.mayOperate && decisions(job, desk));
      said.draw([stage, job.reason, job.warnings, job.by_hand], () => remarks(job));
    }
    await Promise.all([watch.show(job), record.show(job)]);
  }

  const screen = h("div.stack.job", steps, said, watch, body, record);
  await poll(signal, 500, async () => {
    const before = decided;
    const latest = await get(path`jobs/${id}`);
    if (before === decided) await show(latest);
  });
  const back = job.loop ? path`#/loops/${job.loop}` : "#/jobs";
  const subtitle = job.loop ? job.site?.description : "From a trend file";
  return [titleBar(subjectOf(job), subtitle, back, state, buttons), screen];
}
