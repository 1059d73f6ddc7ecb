// Draws the city and its vehicles, and lets the user drag the area to watch.

import { BLOCK, HEIGHT, WIDTH } from "./city.js";
import type { Vehicle } from "./models.js";

/** A rectangle of the city, in metres. */
export interface Area {
  left: number;
  top: number;
  right: number;
  bottom: number;
}

const MARGIN = 70;
const STREET = 26;
const ARROWS: Record<string, [number, number]> = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

function draw(parent: Element, tag: string, attributes: Record<string, string | number>): SVGElement {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  return parent.appendChild(element);
}

function drawCity(svg: SVGSVGElement): void {
  svg.setAttribute("viewBox", `${-MARGIN} ${-MARGIN} ${WIDTH + 2 * MARGIN} ${HEIGHT + 2 * MARGIN}`);
  const side = BLOCK - STREET;
  for (let column = 0; column < WIDTH / BLOCK; column++) {
    for (let row = 0; row < HEIGHT / BLOCK; row++) {
      const isWater = column === 12 - Math.floor(row / 3) || (row % 3 === 0 && row > 0 && column === 13 - row / 3);
      const isPark = (column * 7 + row * row * 3) % 19 === 2;
      const [x, y] = [column * BLOCK + STREET / 2, row * BLOCK + STREET / 2];
      draw(svg, "rect", {
        class: isWater ? "water" : isPark ? "park" : "block",
        x,
        y,
        width: side,
        height: side,
        rx: 14,
      });
    }
  }
}

/** The map in `svg`. `onMoved` is called when the user has changed `area`. */
export class CityMap {
  area: Area = { left: 500, top: 500, right: 2300, bottom: 1900 };
  readonly #svg: SVGSVGElement;
  readonly #outline: SVGElement;
  readonly #dots = new Map<string, SVGElement>();

  constructor(svg: SVGSVGElement, onMoved: () => void) {
    this.#svg = svg;
    drawCity(svg);
    this.#outline = draw(svg, "rect", { class: "area", rx: 10 });
    this.#setArea(this.area);

    const pointOf = ({ clientX, clientY }: PointerEvent) =>
      new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM()?.inverse());
    svg.onpointerdown = (down) => {
      const from = pointOf(down);
      svg.setPointerCapture(down.pointerId);
      svg.onpointermove = (move) => {
        const to = pointOf(move);
        const [left, right] = [Math.round(Math.min(from.x, to.x)), Math.round(Math.max(from.x, to.x))];
        const [top, bottom] = [Math.round(Math.min(from.y, to.y)), Math.round(Math.max(from.y, to.y))];
        this.#setArea({ left, top, right, bottom });
      };
    };
    svg.onlostpointercapture = () => {
      svg.onpointermove = null;
      onMoved();
    };
    addEventListener("keydown", (event) => {
      const arrow = ARROWS[event.key];
      if (!arrow || event.target instanceof HTMLInputElement) return;
      event.preventDefault();
      const [dx, dy] = [arrow[0] * BLOCK, arrow[1] * BLOCK];
      const { left, top, right, bottom } = this.area;
      this.#setArea({ left: left + dx, top: top + dy, right: right + dx, bottom: bottom + dy });
      onMoved();
    });
  }

  /** Shows exactly these vehicles. */
  show(vehicles: readonly Vehicle[]): void {
    const gone = new Map(this.#dots);
    for (const { id, kind, x, y, battery } of vehicles) {
      const dot = this.#dots.get(id) ?? this.#addDot(id, kind);
      dot.style.translate = `${x}px ${y}px`;
      (dot.firstChild as Element).textContent = `${id}, battery ${battery}%`;
      gone.delete(id);
    }
    for (const [id, dot] of gone) {
      dot.remove();
      this.#dots.delete(id);
    }
  }

  #addDot(id: string, kind: string): SVGElement {
    const dot = draw(this.#svg, "circle", { class: `vehicle ${kind}`, r: 24 });
    draw(dot, "title", {});
    this.#dots.set(id, dot);
    return dot;
  }

  #setArea(area: Area): void {
    this.area = area;
    const { left, top, right, bottom } = area;
    const box = { x: left, y: top, width: right - left, height: bottom - top };
    for (const [name, value] of Object.entries(box)) this.#outline.setAttribute(name, String(value));
  }
}
