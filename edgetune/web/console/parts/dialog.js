// A question that is answered before anything is done.

import { fill, h } from "../base/dom.js";
import { attempt, complain, notice } from "./notices.js";

/**
 * Stays open, with the reason, if `action` fails. Enter on opening never confirms.
 * `other` is a second answer, as `{ verb, action }`.
 */
export function confirmFirst(title, content, verb, action, other) {
  const failure = h("div", { role: "alert" });
  const yes = h("button.primary", verb);
  const no = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const second = other && h("button", { type: "button", onclick: () => answer(second, other.action) }, other.verb);

  function answer(button, work) {
    const run = () => work().then(() => dialog.close());
    attempt(button, run, (why) => (dialog.open ? fill(failure, notice("warning", why)) : complain(why)));
  }

  function onsubmit(event) {
    event.preventDefault();
    answer(yes, action);
  }

  const form = h("form.stack", { onsubmit }, h("h2", title), content, failure, h("div.buttons", no, second, yes));
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
  (form.querySelector("textarea") ?? no).focus();
}
