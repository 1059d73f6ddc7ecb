// The vectors that the server's `core` and the Python SDK run too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { comparator, matches } from "../src/filter.js";
import { applyPatches } from "../src/patch.js";
import { Replica } from "../src/replica.js";
import { ROOT } from "../tools/server.js";

// Frozen, to prove that nothing changes an object that an app may be holding.
const vectors = JSON.parse(readFileSync(join(ROOT, "sdk/vectors.json"), "utf8"), (_, value) => Object.freeze(value));

test("filter vectors", () => {
  for (const { name, filter, object, matches: expected } of vectors.filters) {
    assert.equal(matches(filter, object, vectors.fields), expected, name);
  }
});

test("sort vectors", () => {
  for (const { name, sort, objects, order } of vectors.sorts) {
    const sorted = [...objects].sort(comparator(sort)).map(({ id }) => id);
    assert.deepEqual(sorted, order, name);
  }
});

test("patch vectors", () => {
  for (const { name, object, patches, result, error } of vectors.patches) {
    const apply = () => applyPatches(object, patches, vectors.fields);
    if (error) assert.throws(apply, /does not fit|cannot \w+ here/, name);
    else assert.deepEqual(apply(), result, name);
  }
});

test("view vectors", () => {
  for (const { name, channel, frames, view } of vectors.views) {
    const replica = new Replica();
    for (const frame of frames) if (frame.metadata.channels.includes(channel)) replica.apply(frame);
    assert.deepEqual(Object.fromEntries(replica.objects), view, name);
  }
});

test("a patch cannot reach a prototype", () => {
  const patched = applyPatches({}, [{ op: "replace", path: ["extra.__proto__.polluted"], value: [1] }]);
  assert.equal(JSON.stringify(patched), '{"extra":{"__proto__":{"polluted":1}}}');
  assert(!("polluted" in {}));
});
