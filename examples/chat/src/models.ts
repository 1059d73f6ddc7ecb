interface S { id: string; type: string; appId: string; userId?: string; version: number; createdAt: string; updatedAt: string }
export interface Person extends S { name: string }
export interface Room extends S { name: string; members?: string[] }
export interface Message extends S { room: string; text: string; members?: string[] }
export interface Typing extends S { room: string; members?: string[] }
export interface Models { person: Person; room: Room; message: Message; typing: Typing }
