// The protocol's client algorithm: what the server has said about one channel, and nothing else.
// Held by the shared vectors.

import { applyPatches } from "./patch.js";
import type { Doc, Frame, Patch } from "./types.js";

interface SnapshotPage {
  items: Doc[];
  removed?: string[];
  reset: boolean;
  done: boolean;
  generation?: string;
}

/** The id and version that a `model_*` frame is about. */
export const subjectOf = (frame: Frame): Doc => (frame.event === "model_updated" ? frame.metadata : frame.data) as Doc;

/** The objects of one channel. */
export class Replica {
  objects = new Map<string, Doc>();
  generation?: string;
  /** A snapshot under way. It is kept apart so that nobody sees, caches or resumes from half of one. */
  staged?: Map<string, Doc>;

  /** Takes in a frame and says whether `objects` may have changed. Throws if the stream has a hole. */
  apply(frame: Frame): boolean {
    const { event, data, metadata } = frame;
    if (event === "snapshot") return this.#takePage(data as SnapshotPage);
    if (!/^model_(created|entered|updated|left|deleted)$/.test(event)) return false;

    const { id, version } = subjectOf(frame);
    const held = this.objects.get(id);
    if (event === "model_left" || event === "model_deleted") {
      return !!held && version >= held.version && this.objects.delete(id);
    }
    if (held ? version <= held.version : event === "model_updated") return false;
    let object = data as Doc;
    if (held && event === "model_updated") {
      if (version !== held.version + 1) throw new RangeError("a version is missing");
      object = { ...applyPatches(held, data as Patch[]), version, updatedAt: metadata?.updatedAt };
    }
    this.objects.set(id, object);
    return true;
  }

  #takePage({ items, removed = [], reset, done, generation }: SnapshotPage): boolean {
    const objects = reset ? new Map<string, Doc>() : (this.staged ?? new Map(this.objects));
    for (const item of items) objects.set(item.id, item);
    for (const id of removed) objects.delete(id);
    this.staged = done ? undefined : objects;
    if (done) {
      this.objects = objects;
      this.generation = generation;
    }
    return done;
  }
}
