interface S { id: string; type: string; appId: string; userId?: string; version: number; createdAt: string; updatedAt: string }
export interface Vehicle extends S { kind: "van"|"taxi"|"bike"; x: number; y: number; battery: number }
export interface Models { vehicle: Vehicle }
