// Typing indicators, on a transient model: its objects reach subscribers and are never stored.

import { useEffect, useRef, useState } from "react";
import type { Message } from "./models.js";
import { nexxus } from "./nexxus.js";
import type { RoomInfo } from "./sidebar.js";

const REPEAT_MS = 2000;
const SHOWN_MS = 4000;

interface Typing {
  /** The others who are typing. */
  userIds: string[];
  /** Call on each keystroke. */
  start(): void;
  /** Call when the message is sent. */
  stop(): void;
}

/** Someone stops counting as typing when they go quiet, or when their message is the `newest`. */
export function useTyping(room: RoomInfo, me: string, newest?: Message): Typing {
  const [signs, setSigns] = useState<{ userId?: string; createdAt: string }[]>([]);
  const sentAt = useRef(0);

  useEffect(
    () =>
      nexxus.listen({ model: "typing", filter: { room: room.id } }, (sign) => {
        setSigns((all) => [...all, sign]);
        setTimeout(() => setSigns((all) => all.filter((other) => other !== sign)), SHOWN_MS);
      }),
    [room.id],
  );

  const current = signs.filter(
    ({ userId, createdAt }) => userId !== me && !(newest && newest.userId === userId && newest.createdAt >= createdAt),
  );
  return {
    userIds: [...new Set(current.flatMap(({ userId }) => userId ?? []))],
    start() {
      if (Date.now() - sentAt.current < REPEAT_MS) return;
      sentAt.current = Date.now();
      nexxus.emit("typing", { room: room.id, members: room.members }).catch(() => {}); // A lost one harms nobody.
    },
    stop() {
      sentAt.current = 0;
    },
  };
}
