import { fillRows, find, formatCount, make } from "./dom";

const POINTS = 120;

interface Scrape {
  seconds: number;
  samples: Map<string, number>;
}

class Plot {
  private readonly values: number[] = [];
  private readonly shapes = ["polygon", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

  constructor(private readonly id: string, private readonly format: (value: number) => string) {
    const svg = find<SVGElement>(`#${id} svg`);
    svg.setAttribute("viewBox", "0 0 100 100");
    svg.setAttribute("preserveAspectRatio", "none");
    svg.append(...this.shapes);
  }

  add(value: number): void {
    if (this.values.push(value) > POINTS) this.values.shift();
    const [top, last] = [Math.max(...this.values) * 1.15 || 1, Math.max(this.values.length - 1, 1)];
    const line = this.values.map((each, index) => `${(100 * index) / last},${99 - (98 * each) / top}`).join(" ");
    this.shapes[0]?.setAttribute("points", `0,100 ${line} 100,100`);
    this.shapes[1]?.setAttribute("points", line);
    find(`#${this.id} output`).textContent = this.format(value);
  }
}

function formatLatency(seconds: number): string {
  if (seconds === 0) return "–";
  return seconds < 0.001 ? `< ${Math.round(seconds * 1e6)} µs` : `< ${+(seconds * 1000).toFixed(1)} ms`;
}

export class Plots {
  private readonly connections = new Plot("connections", formatCount);
  private readonly publishes = new Plot("publishes", formatCount);
  private readonly deliveries = new Plot("deliveries", formatCount);
  private readonly latency = new Plot("latency", formatLatency);
  private previous?: Scrape;

  update(metrics: string): void {
    const lines = metrics.split("\n").filter((line) => line.startsWith("parkd_"));
    const samples = new Map(lines.map((line) => [line.slice("parkd_".length, line.lastIndexOf(" ")), Number(line.split(" ").pop())]));
    const [before, seconds] = [this.previous, performance.now() / 1000];
    this.previous = { seconds, samples };
    this.connections.add(samples.get("connections") ?? 0);
    if (!before) return;

    const rate = (name: string): number => Math.max(0, (samples.get(name) ?? 0) - (before.samples.get(name) ?? 0)) / (seconds - before.seconds);
    const named = (start: string): string[] => [...samples.keys()].filter((name) => name.startsWith(start));
    this.publishes.add(rate("publishes_total"));
    this.deliveries.add(rate("deliveries_total"));
    const most = 0.99 * rate("delivery_latency_seconds_count");
    const bounds = named("delivery_latency_seconds_bucket").slice(0, -1);
    this.latency.add(most > 0 ? Number((bounds.find((name) => rate(name) >= most) ?? bounds.at(-1))?.split('"')[1]) : 0);
    fillRows("#shards", named("shard_connections").map((name, shard) => {
      const busy = Object.assign(make("progress"), { value: rate(`shard_busy_seconds_total{shard="${shard}"}`) });
      return [String(shard), busy, formatCount(samples.get(name) ?? 0)];
    }));
  }
}
