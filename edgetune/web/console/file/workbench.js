// An uploaded file: its columns, its plot and window, and the button that analyses it.

import { path, post } from "../base/api.js";
import { fill, h } from "../base/dom.js";
import { previewCharts } from "../charts/preview.js";
import { attempt, complain, notice } from "../parts/notices.js";
import { wishesControls } from "../parts/wishes.js";
import { card, field, numberIn, numberInput } from "../parts/widgets.js";
import { answerControls } from "./answers.js";
import { destinationControls } from "./destination.js";
import { LABELS, withLabels } from "./labels.js";

export function workbench(upload, loops, profiles) {
  const [reader, target, controls] = [answerControls(), destinationControls(loops, profiles), wishesControls()];
  const [start, end] = ["start", "end"].map((name) => numberInput(name, { placeholder: name }));
  const [said, plots] = [h("div.stack", { role: "status" }), h("div")];
  const analyse = h("button.primary.large", "Analyse");
  const windowNow = () => [numberIn(start), numberIn(end)];
  const confirmed = h("input", { type: "checkbox" });
  const confirmation = h("label.confirmation", confirmed, "I have checked that this trend is of the loop, and in its units");
  let asked = 0;

  // The preview and the job are made of the same answers, so that what is shown is what is analysed.
  const answers = () => ({ ...reader.answers(), ...(target.complete() && target.destination()) });

  function choose(from, to) {
    [start.value, end.value] = [from, to];
    plots.firstChild?.repaint();
  }

  function show(seen) {
    const { question, reading, preview } = seen;
    reader.show(seen);
    confirmation.hidden = question?.option !== "units_confirmed";
    fill(said, question && notice("warning", "The file needs an answer", h("p", withLabels(question.message))), reading && remarks(reading));
    fill(plots, preview && previewCharts(preview, reading.columns, windowNow, choose));
    analyse.disabled = windowFields.hidden = hint.hidden = !preview;
  }

  async function readAgain() {
    const turn = ++asked;
    analyse.disabled = true;
    confirmed.checked = false; // it was given for other columns, or for another loop
    try {
      const seen = await post(path`uploads/${upload.id}/preview`, answers());
      if (turn === asked) show(seen);
    } catch (error) {
      if (turn === asked) fill(said, notice("warning", withLabels(error.message)));
    }
  }

  function onsubmit(event) {
    event.preventDefault();
    const [from, to] = windowNow();
    const request = { ...answers(), start: from, end: to, units_confirmed: confirmed.checked, ...controls.wishes };
    const run = async () => {
      const job = await post(path`uploads/${upload.id}/jobs`, request);
      if (form.isConnected) location.hash = path`#/jobs/${job.id}`;
    };
    attempt(analyse, run, (why) => {
      if (why.includes("units_confirmed")) confirmation.hidden = false; // a window may raise its own doubt
      complain(withLabels(why));
    });
  }

  const windowFields = h(
    "div.fields.window",
    { oninput: () => plots.firstChild?.repaint() },
    field(`${LABELS.start} (s)`, start),
    field(`${LABELS.end} (s)`, end),
    h("button", { type: "button", onclick: () => choose("", "") }, "Whole trend"),
    analyse,
  );
  const hint = h("p.quiet", "Drag across the plot to choose a window that starts steady and holds the output's moves.");
  const form = h(
    "form.columns",
    { onsubmit },
    h("div.stack", card("Columns", reader), card("Controller", target), card("The tuning to aim for", controls)),
    card("Window", said, confirmation, plots, hint, windowFields),
  );
  reader.addEventListener("change", readAgain);
  target.addEventListener("change", () => target.complete() && readAgain());
  show(upload);
  return form;
}

function remarks({ rows, samples, dropped, notes, warnings }) {
  const losses = Object.entries(dropped).map(([reason, count]) => `; dropped ${count} with ${reason}`);
  return [
    warnings.map((warning) => notice("warning", withLabels(warning))),
    h("p.quiet", `${rows} rows read, giving ${samples} samples${losses.join("")}. ${withLabels(notes.join(" "))}`),
  ];
}
