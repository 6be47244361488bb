// After write-back: the watch on the new tuning, and the verification step.

import { h, region } from "../base/dom.js";
import { duration, number } from "../base/format.js";
import { verificationChart } from "../charts/responses.js";
import { faceplate, readLoop } from "../parts/faceplate.js";
import { badge, isPaused, isVerifying } from "../parts/states.js";
import { card } from "../parts/widgets.js";
import { progressLine } from "./live.js";

const VERIFYING = "Verifying: stepping the setpoint";
const WATCHING = "The old parameters return by themselves if the PV leaves its limits or an oscillation grows";
const PAUSED = "The watch goes on by itself when the cause has passed";
const UNWATCHED = "Probation is over, so there is no automatic rollback";

export function probation() {
  const [watch, result, line] = [region("div"), region("div"), progressLine()];
  const element = h("div.contents", watch, result);
  let plate;

  element.show = async (job) => {
    const watching = job.state === "probation";
    result.draw(job.verification?.error ?? null, () => job.verification && verdict(job));
    watch.draw(watching, () => {
      if (watching) (plate = faceplate(job.site)).prepend(line);
      return watching && plate;
    });
    if (!watching) return;
    const left = duration(job.proposal.probation * (1 - job.progress));
    if (job.probation_over) line.show(VERIFYING, job.progress, UNWATCHED);
    else if (isVerifying(job)) line.show(VERIFYING, job.progress);
    else if (isPaused(job)) line.show(`Paused with ${left} to go`, job.progress, PAUSED);
    else line.show(`On probation for another ${left}`, job.progress, WATCHING);
    plate.show(await readLoop(job.loop));
  };
  return element;
}

function verdict({ verification, site }) {
  const { agrees, error } = verification;
  const mark = agrees ? badge("good", "Agrees") : badge("warning", "Does not agree");
  const words = ` The loop and the prediction differ by ${number(100 * error, "%", 2)} of the step.`;
  return card("Verification", h("p", mark, words), verificationChart(verification, site));
}
