// One room: its last 50 messages as a live window, who is typing, and the box to write in.

import type { Status, User } from "nexxus-client";
import { useLiveQuery } from "nexxus-client/react";
import { type SubmitEvent, useState } from "react";
import { nexxus, reportedElsewhere } from "./nexxus.js";
import type { RoomInfo } from "./sidebar.js";
import { useTyping } from "./typing.js";

const STATUS: Record<Status, string> = { loading: "Connecting", live: "Live", offline: "Offline", error: "Failed" };
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });
const list = new Intl.ListFormat("en");
const hueOf = (name: string) => [...name].reduce((hue, letter) => (hue * 137 + letter.charCodeAt(0)) % 360, 0);

interface Props {
  user: User;
  room: RoomInfo;
  nameOf(userId?: string): string;
}

export function Conversation({ user, room, nameOf }: Props) {
  const { items, status, error, pending } = useLiveQuery(nexxus, {
    model: "message",
    filter: { room: room.id },
    // The SDK's ids rise with time, so they order messages that share a millisecond.
    sort: ["-createdAt", "-id"],
    limit: 50,
  });
  const typing = useTyping(room, user.id, items[0]);
  const [text, setText] = useState("");

  function send(event: SubmitEvent) {
    event.preventDefault();
    if (!text.trim()) return;
    // A rule sees only the object that it guards, so each message carries its room's members.
    nexxus.create("message", { room: room.id, text, members: room.members }).catch(reportedElsewhere);
    setText("");
    typing.stop();
  }

  return (
    <main>
      <header>
        <h2>{room.name}</h2>
        <p>{room.members ? `Only ${list.format(room.members.map(nameOf))}` : "Open to everyone"}</p>
        <output className={`status ${status}`}>{STATUS[status]}</output>
      </header>
      <div className="scroller">
        <ol aria-label="Messages" aria-live="polite">
          {items.toReversed().map(({ id, userId, text, createdAt }) => (
            <li key={id} className={pending.has(id) ? "pending" : undefined}>
              <span className="avatar" aria-hidden style={{ background: `oklch(0.56 0.13 ${hueOf(nameOf(userId))})` }}>
                {[...nameOf(userId)][0]}
              </span>
              <div>
                <strong>{nameOf(userId)}</strong>
                <time dateTime={createdAt}>{pending.has(id) ? "sending…" : clock.format(new Date(createdAt))}</time>
                <p>{text}</p>
              </div>
              {userId === user.id && (
                <button type="button" onClick={() => nexxus.delete("message", id).catch(reportedElsewhere)}>
                  Delete
                </button>
              )}
            </li>
          ))}
        </ol>
        {error && <p className="empty">{error.message}</p>}
        {status === "live" && !items.length && <p className="empty">Nothing here yet. Say hello.</p>}
      </div>
      <p className="typing">
        {typing.userIds.length > 0 &&
          `${list.format(typing.userIds.map(nameOf))} ${typing.userIds.length > 1 ? "are" : "is"} typing…`}
      </p>
      <form onSubmit={send}>
        <input
          aria-label="Message"
          placeholder={status === "offline" ? "Offline: messages are sent when you are back" : `Write to ${room.name}`}
          autoComplete="off"
          maxLength={2000}
          value={text}
          onChange={(event) => {
            setText(event.target.value);
            if (status === "live") typing.start();
          }}
        />
        <button type="submit" className="primary">
          Send
        </button>
      </form>
    </main>
  );
}
