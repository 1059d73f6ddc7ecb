// What a write will make of an object, worked out before the server has seen it.

import type { Known, Write } from "./outbox.js";
import { applyPatches } from "./patch.js";
import { type Schema, stored } from "./schema.js";

const SYSTEM_FIELD = /^(id|type|appId|userId|version|createdAt|updatedAt)$/;

/** The object after `write`. A write that looks bound to be refused changes nothing. */
export function predict(write: Write, before: Known, appId: string, userId?: string, fields?: Schema): Known {
  const { action, model, id, data = {}, patches = [] } = write;
  const updatedAt = new Date().toISOString();
  if (action === "delete") return null;
  if (action === "create" && before) return before;
  try {
    if (action === "patch") return before && { ...applyPatches(before, patches, fields), updatedAt };
    const given = Object.fromEntries(Object.entries(data).filter(([name]) => !SYSTEM_FIELD.test(name)));
    const creator = before ? before.userId : userId;
    return {
      ...(fields ? (stored({ type: "object", fields }, given, true) as object) : given),
      ...(creator ? { userId: creator } : {}),
      id,
      type: model,
      appId,
      version: before?.version ?? 0,
      createdAt: before?.createdAt ?? updatedAt,
      updatedAt,
    };
  } catch {
    return before;
  }
}
