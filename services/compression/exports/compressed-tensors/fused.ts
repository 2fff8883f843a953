/** The projections that vLLM runs as one, and gives one scheme. */
import type { Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";

const FUSED = {
  qkv_proj: ["q_proj", "k_proj", "v_proj"],
  gate_up_proj: ["gate_proj", "up_proj"],
  fused_qkv_a_proj: ["q_a_proj", "kv_a_proj_with_mqa"],
};

export interface FusedModule {
  module: string;
  parts: Linear[];
}

/** Lists each fused module, and each layer's experts. */
export function fusedModules(layout: Layout): FusedModule[] {
  return layout.architecture.blocks.flatMap(({ linears, mlp }) => {
    const byModule = new Map(linears.map((linear) => [linear.module, linear]));
    const parents = new Set(linears.map(({ module }) => module.replace(/\.[^.]+$/, "")));
    const fused = [...parents].flatMap((parent) =>
      Object.entries(FUSED).flatMap(([name, names]) => {
        const parts = names.flatMap((part) => byModule.get(`${parent}.${part}`) ?? []);
        return parts.length === names.length ? [{ module: `${parent}.${name}`, parts }] : [];
      }),
    );
    if (mlp?.kind !== "experts") return fused;
    return [...fused, { module: mlp.expertsModule, parts: [...mlp.expertTensors] }];
  });
}
