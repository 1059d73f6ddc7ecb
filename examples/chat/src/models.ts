// The models of the app "chat", from `nexxus app types`.

export interface Message {
  id: string;
  type: "message";
  appId: string;
  userId?: string;
  version: number;
  createdAt: string;
  updatedAt: string;
  members?: string[];
  room: string;
  text: string;
}

export interface Person {
  id: string;
  type: "person";
  appId: string;
  userId?: string;
  version: number;
  createdAt: string;
  updatedAt: string;
  name: string;
}

export interface Room {
  id: string;
  type: "room";
  appId: string;
  userId?: string;
  version: number;
  createdAt: string;
  updatedAt: string;
  members?: string[];
  name: string;
}

export interface Typing {
  id: string;
  type: "typing";
  appId: string;
  userId?: string;
  version: number;
  createdAt: string;
  updatedAt: string;
  members?: string[];
  room: string;
}

export interface Models {
  message: Message;
  person: Person;
  room: Room;
  typing: Typing;
}
