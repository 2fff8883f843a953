import type { Method } from "../stage/method";
import { awq } from "./awq";
import { ddp } from "./ddp";
import { decompose } from "./decompose";
import { evoEsap } from "./evo-esap";
import { expertSkipping } from "./expert-skipping";
import { finetune } from "./finetune";
import { iterativePuzzle } from "./iterative-puzzle";
import { loraQuant } from "./lora-quant";
import { lrQat } from "./lr-qat";
import { meSwitch } from "./me-switch";
import { peQat } from "./pe-qat";
import { puzzleMoe } from "./puzzle-moe";
import { quantize } from "./quantize";
import { reallm } from "./reallm";
import { smoothquant } from "./smoothquant";
import { tdMoe } from "./td-moe";
import { uniql } from "./uniql";

/** Every method but `auto`, which stands above them. */
export const COMPRESSING: readonly Method[] = [
  evoEsap,
  lrQat,
  quantize,
  peQat,
  reallm,
  finetune,
  meSwitch,
  loraQuant,
  puzzleMoe,
  expertSkipping,
  tdMoe,
  decompose,
  ddp,
  uniql,
  iterativePuzzle,
  awq,
  smoothquant,
];
