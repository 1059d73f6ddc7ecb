// The rooms that the user may see, and the form for a new one.

import type { User } from "nexxus-client";
import { type SubmitEvent, useState } from "react";
import type { Person, Room } from "./models.js";
import { nexxus, reportedElsewhere } from "./nexxus.js";

export type RoomInfo = Pick<Room, "id" | "name" | "members">;

/** Always there, so that it needs no creator. */
export const GENERAL: RoomInfo = { id: "general", name: "general" };

interface Props {
  user: User;
  rooms: readonly RoomInfo[];
  people: readonly Person[];
  current: RoomInfo;
  onOpen(id: string): void;
}

export function Sidebar({ user, rooms, people, current, onOpen }: Props) {
  const [adding, setAdding] = useState(false);
  const others = people.filter(({ id }) => id !== user.id);

  function create(event: SubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    const form = new FormData(event.currentTarget);
    const invited = form.getAll("member").map(String);
    // With an id of our own, the room can be opened before the server has heard of it.
    const id = crypto.randomUUID();
    const members = invited.length ? [user.id, ...invited] : undefined;
    nexxus.create("room", { id, name: String(form.get("name")), members }).catch(reportedElsewhere);
    setAdding(false);
    onOpen(id);
  }

  return (
    <aside>
      <h1>Nexxus chat</h1>
      <nav aria-label="Rooms">
        {[GENERAL, ...rooms].map(({ id, name, members }) => (
          <button type="button" key={id} aria-current={id === current.id} onClick={() => onOpen(id)}>
            <span className="name">{name}</span>
            {members && <small>private</small>}
          </button>
        ))}
        <button type="button" className="add" aria-expanded={adding} onClick={() => setAdding(!adding)}>
          New room
        </button>
        {adding && (
          <form onSubmit={create}>
            <input name="name" aria-label="Room name" placeholder="Room name" maxLength={40} required />
            {others.length > 0 && (
              <fieldset>
                <legend>Pick people to make it private</legend>
                {others.map(({ id, name }) => (
                  <label key={id}>
                    <input type="checkbox" name="member" value={id} /> {name}
                  </label>
                ))}
              </fieldset>
            )}
            <button type="submit" className="primary">
              Create room
            </button>
          </form>
        )}
      </nav>
      <footer>
        <strong>{user.username}</strong>
        <button type="button" onClick={() => nexxus.logout()}>
          Sign out
        </button>
      </footer>
    </aside>
  );
}
