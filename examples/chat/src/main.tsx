// Shows the sign-in form or the chat.

import type { User } from "nexxus-client";
import { useLiveQuery, useUser } from "nexxus-client/react";
import { StrictMode, useEffect, useState } from "react";
import { createRoot } from "react-dom/client";
import { Conversation } from "./conversation.js";
import { nexxus, reportedElsewhere } from "./nexxus.js";
import { GENERAL, Sidebar } from "./sidebar.js";
import { SignIn } from "./sign-in.js";

function Chat({ user }: { user: User }) {
  const rooms = useLiveQuery(nexxus, { model: "room", sort: ["name"] });
  const people = useLiveQuery(nexxus, { model: "person", sort: ["name"] });
  const [roomId, setRoomId] = useState(location.hash.slice(1));
  const [refusal, setRefusal] = useState("");

  useEffect(() => nexxus.on("rejected", ({ error }) => setRefusal(error.message)), []);

  // Users are private to themselves, so each publishes a `person` for the others to see.
  const unlisted = people.status === "live" && !people.items.some(({ id }) => id === user.id);
  useEffect(() => {
    if (unlisted) nexxus.put("person", user.id, { name: user.username }).catch(reportedElsewhere);
  }, [unlisted, user]);

  const open = (id: string) => {
    history.replaceState(null, "", `#${id}`);
    setRoomId(id);
  };
  const room = rooms.items.find(({ id }) => id === roomId) ?? GENERAL;
  const nameOf = (id?: string) => people.items.find((person) => person.id === id)?.name ?? "Someone";
  return (
    <div className="chat">
      <Sidebar user={user} rooms={rooms.items} people={people.items} current={room} onOpen={open} />
      <Conversation key={room.id} user={user} room={room} nameOf={nameOf} />
      {refusal && (
        <p className="toast" role="alert">
          Not saved: {refusal}
          <button type="button" onClick={() => setRefusal("")}>
            Dismiss
          </button>
        </p>
      )}
    </div>
  );
}

function App() {
  const user = useUser(nexxus);
  return user ? <Chat key={user.id} user={user} /> : <SignIn />;
}

// The SDK keeps the data for a reload without a network. The service worker keeps the page.
void navigator.serviceWorker?.register("offline.js");

await nexxus.ready;
createRoot(document.getElementById("root") as HTMLElement).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
