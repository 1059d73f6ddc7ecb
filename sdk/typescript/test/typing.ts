// What the types allow and refuse. This file is checked by the compiler, and never run.

import type { Nexxus } from "../src/index.js";
import { useLiveQuery } from "../src/react.js";

interface Task {
  id: string;
  version: number;
  createdAt: string;
  title: string;
  status?: "todo" | "done";
  points?: number;
  due?: string;
  tags?: string[];
  place?: { city?: string };
  extra?: unknown;
}

interface Models {
  task: Task;
  tag: { id: string; version: number; colour: string };
}

export async function useTypes(nexxus: Nexxus<Models>): Promise<void> {
  const filter = {
    status: "todo",
    tags: "a",
    $or: [{ "place.city": { in: ["Oslo"] } }, { due: { $gt: new Date() } }],
  } as const;
  nexxus.subscribe({ model: "task", filter, sort: ["-points", "place.city"] }).items satisfies readonly Task[];
  useLiveQuery(nexxus, { model: "task", filter: { points: null } }).items satisfies readonly Task[];
  (await nexxus.create("task", { title: "a", due: new Date(), points: null, extra: [1] })).data satisfies
    | Task
    | undefined;
  await nexxus.update("task", "a", { "place.city": "Cork", points: null });
  await nexxus.patch("task", "a", { op: "incr", path: ["points"], value: [1] });

  // @ts-expect-error: no such model
  await nexxus.get("tusk", "a");
  // @ts-expect-error: a required field is missing
  await nexxus.create("task", {});
  // @ts-expect-error: a field of another model
  await nexxus.create("task", { title: "a", colour: "red" });
  // @ts-expect-error: not in the enum
  await nexxus.update("task", "a", { status: "doing" });
  // @ts-expect-error: a system field
  await nexxus.patch("task", "a", { op: "incr", path: ["version"], value: [1] });
  // @ts-expect-error: a value of the wrong type
  nexxus.subscribe({ model: "task", filter: { points: { gt: "3" } } });
  // @ts-expect-error: no such path
  nexxus.subscribe({ model: "task", sort: ["-place.street"] });
}
