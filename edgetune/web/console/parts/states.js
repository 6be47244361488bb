// The states of a job, in words and shapes.

import { h } from "../base/dom.js";
import { icon } from "./icons.js";

const STATES = {
  checking: ["Checking", "busy"],
  running: ["Testing", "busy"],
  analysing: ["Analysing", "busy"],
  proposed: ["Awaiting approval", "waiting"],
  applying: ["Writing", "busy"],
  probation: ["On probation", "clock"],
  applied: ["Applied", "good"],
  refused: ["Refused", "ended"],
  aborted: ["Aborted", "ended"],
  rejected: ["Rejected", "ended"],
  expired: ["Expired", "ended"],
  rolled_back: ["Rolled back", "undo"],
  needs_attention: ["Needs attention", "alarm"],
};

export const TESTING = ["checking", "running", "analysing"];

export function isVerifying(job) {
  return job.state === "probation" && Boolean(job.phase);
}

export function isPaused(job) {
  return job.state === "probation" && !job.phase && Boolean(job.reason?.startsWith("Probation is paused"));
}

export function mayAbort(job) {
  return TESTING.includes(job.state) || isVerifying(job);
}

export function badge(shape, words) {
  return h(`span.badge.${shape}`, icon(shape), words);
}

export function stateBadge(job) {
  if (isVerifying(job)) return badge("busy", "Verifying");
  if (isPaused(job)) return badge("waiting", "Probation paused");
  if (job.state === "proposed" && job.proposal?.blocked) return badge("waiting", "For entry by hand");
  const [words, shape] = STATES[job.state];
  return badge(shape, words);
}

export function subjectOf(job) {
  return job.loop ?? job.source?.name ?? job.id;
}
