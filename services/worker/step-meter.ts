import { addedUp, type StepCost } from "../compression/evaluate/performance";
import type { Usage } from "../compression/tensor/session";

/** Counts what one step costs, from when it is made. */
export class StepMeter {
  /** The sidecar's, about kernels that it could not use. */
  readonly warnings = new Set<string>();
  private readonly started = performance.now();
  private readonly parts: Omit<StepCost, "name" | "seconds"> = {
    sidecar: {},
    download: 0,
    store: 0,
    kernels: [],
  };

  constructor(private readonly name: string) {}

  get cost(): StepCost {
    return { name: this.name, seconds: (performance.now() - this.started) / 1000, ...this.parts };
  }

  async time<T>(part: "download" | "store", work: () => Promise<T>): Promise<T> {
    const started = performance.now();
    const result = await work();
    this.parts[part] += (performance.now() - started) / 1000;
    return result;
  }

  add({ description, seconds, kernels }: Usage): void {
    const { parts } = this;
    for (const [rpc, spent] of Object.entries(seconds)) {
      const kind = rpc[0].toLowerCase() + rpc.slice(1);
      parts.sidecar[kind] = (parts.sidecar[kind] ?? 0) + spent;
    }
    parts.kernels = addedUp([...parts.kernels, ...kernels]);
    parts.device = description.device;
    parts.threads = description.threads;
    for (const warning of description.warnings) this.warnings.add(warning);
  }
}
