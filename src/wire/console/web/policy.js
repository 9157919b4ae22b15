// A bucket's policy: checked as it is typed, and asked about before it is saved.

import { api, bucketHeading, button, field, h, s3, say } from "./common.js";

/** Edits that are not saved, by bucket, so that a look at another view does not lose them. @type {Map<string, string>} */
const drafts = new Map();
addEventListener("session", () => drafts.clear());

/** Where each statement of a valid policy starts and ends. @param {string} text @returns {[number, number][]} */
function statementSpans(text) {
  const spans = [];
  let depth = 0;
  // A statement is the only object that can stand directly inside the policy's.
  for (const { 0: token, index } of text.matchAll(/"(?:[^"\\]|\\.)*"|[{}]/g)) {
    if (token === "{" && ++depth === 2) spans.push([index, index]);
    if (token === "}" && depth-- === 2) spans.at(-1)[1] = index + 1;
  }
  return spans;
}

/** @param {string} text @param {number} number counted from 1 @returns {[number, number]} */
function lineSpan(text, number) {
  const lines = text.split("\n");
  const start = lines.slice(0, number - 1).reduce((sum, line) => sum + line.length + 1, 0);
  return [start, start + (lines[number - 1]?.length ?? 0)];
}

/** @param {string} id @param {string[]} values */
function choices(id, values) {
  return h("datalist", { id }, ...values.map((value) => h("option", { value })));
}

/** @param {import("./main.js").Place} place @returns {Promise<Node[]>} */
export async function policy({ bucket, me }) {
  const heading = bucketHeading(bucket, "policy");
  const marks = h("pre", { "aria-hidden": "true" });
  const editor = h("textarea", { "aria-label": "Bucket policy", spellcheck: "false", autocapitalize: "off", oninput: edited });
  const status = h("p", { id: "validity", role: "status" });
  const verdict = h("p", { id: "verdict", role: "status" });
  const save = button("Save", store, { class: "primary" });
  const format = button("Format", () => {
    editor.value = JSON.stringify(JSON.parse(editor.value), null, 2);
    editor.focus();
    edited();
  });
  let timer = 0;
  try {
    editor.value = (await s3("GET", bucket, { policy: "" })).responseText;
  } catch (error) {
    if (error.code !== "NoSuchBucketPolicy") return [heading, h("p", { class: "bad", role: "alert" }, error.message)];
  }
  let saved = editor.value;
  editor.value = drafts.get(bucket) ?? saved;

  /** @param {string} [kind] @param {[number, number][]} [spans] in order */
  function mark(kind, spans = []) {
    let done = 0;
    const pieces = spans.flatMap(([start, end]) => {
      const before = editor.value.slice(done, start);
      done = end;
      return [before, h("mark", { class: kind }, editor.value.slice(start, end))];
    });
    marks.replaceChildren(...pieces, `${editor.value.slice(done)}\n`);
  }

  function unask() {
    mark();
    say(verdict, "", "");
  }

  function edited() {
    unask();
    save.disabled = format.disabled = true;
    if (editor.value === saved) drafts.delete(bucket);
    else drafts.set(bucket, editor.value);
    clearTimeout(timer);
    timer = setTimeout(() => validate().catch((error) => say(status, "bad", error.message)), 200);
  }

  async function validate() {
    const text = editor.value;
    const found = text.trim() ? await api("validate", { bucket, policy: text }) : null;
    if (text !== editor.value) return;
    save.disabled = Boolean(found?.error) || text === saved;
    // Parsing would drop a repeated key in silence.
    format.disabled = !found || Boolean(found.error);
    const state = text === saved ? "" : " Not saved yet.";
    if (!found) {
      say(status, "quiet", `No policy. Type or paste one below.${state}`);
    } else if (found.error) {
      say(status, "bad", `Line ${found.line}: ${found.error}`);
      mark("bad", [lineSpan(text, found.line)]);
    } else if (found.public.length) {
      say(status, "warn", `Valid, and public: statement ${found.public.join(", ")} lets anyone in.${state}`);
      if (!verdict.textContent) mark("warn", found.public.map((number) => statementSpans(text)[number - 1]));
    } else {
      say(status, "good", `Valid.${state}`);
    }
  }

  async function store() {
    const text = editor.value;
    await s3(text.trim() ? "PUT" : "DELETE", bucket, { policy: "" }, { body: text.trim() ? text : undefined });
    saved = text;
    if (drafts.get(bucket) === text) drafts.delete(bucket);
    await validate();
    status.prepend("Saved. ");
    editor.focus();
  }

  const caller = h("input", { required: true, list: "callers", value: "anonymous", spellcheck: "false" });
  const action = h("input", { required: true, list: "actions", value: "s3:GetObject", spellcheck: "false" });
  const key = h("input", { placeholder: "Empty for the bucket itself", spellcheck: "false" });
  const context = h("textarea", { rows: 2, placeholder: "aws:SourceIp=192.0.2.7", spellcheck: "false" });

  async function explain() {
    const text = editor.value;
    unask();
    const facts = context.value.split("\n").map((line) => line.trim()).filter(Boolean);
    const question = { bucket, policy: text, caller: caller.value, action: action.value, key: key.value, context: facts };
    const answer = await api("explain", question).catch((error) => say(verdict, "warn", error.message));
    if (!answer || text !== editor.value) return;
    const kind = answer.allowed ? "good" : "bad";
    say(verdict, kind, `${answer.allowed ? "Allowed" : "Denied"}: ${answer.rule}`);
    mark(kind, answer.statement ? [statementSpans(text)[answer.statement - 1]] : []);
    for (const part of [marks.querySelector("mark"), verdict]) part?.scrollIntoView({ block: "nearest" });
  }

  mark();
  await validate();
  return [
    heading,
    h("div", { class: "editing" },
      h("section", { class: "card stack" },
        h("div", { class: "row" }, h("h2", {}, "Bucket policy"), h("div", { class: "joined end" }, format, save)),
        status,
        h("div", { class: "editor" }, marks, editor)),
      h("form", { class: "card stack", onsubmit: explain, oninput: () => verdict.textContent && unask() },
        h("h2", {}, "May this caller do that?"),
        h("p", { class: "quiet" }, "Decided with the policy as it stands in the editor."),
        field("Caller", caller), choices("callers", ["anonymous", ...me.callers]),
        field("Action", action), choices("actions", me.actions),
        field("Object key", key),
        field("Conditions, one on each line", context),
        h("button", { class: "primary" }, "Ask"),
        verdict)),
  ];
}
