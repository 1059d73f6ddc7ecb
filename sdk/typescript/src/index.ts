// Everything that the package promises. The React hooks are in `nexxus-client/react`.

export type { TokenSource } from "./auth.js";
export { type Events, Nexxus, type Options, type View } from "./client.js";
export { NexxusError } from "./errors.js";
export type { Write } from "./outbox.js";
export { browserStore, memoryStore, type Store } from "./store.js";
export type { Applied, Changes, Doc, Fields, Filter, Page, Patch, Path, Query, User, WriteOptions } from "./types.js";
export type { Status, ViewState } from "./view.js";
