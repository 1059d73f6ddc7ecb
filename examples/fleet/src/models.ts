// The models of the app "fleet", from `nexxus app types`.

export interface Vehicle {
  id: string;
  type: "vehicle";
  appId: string;
  userId?: string;
  version: number;
  createdAt: string;
  updatedAt: string;
  battery: number;
  kind: "van" | "taxi" | "bike";
  x: number;
  y: number;
}

export interface Models {
  vehicle: Vehicle;
}
