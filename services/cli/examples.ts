/** What `--help` shows, by command. Each is its arguments, and what they do. */
export const EXAMPLES: Record<string, [args: string, meaning: string][]> = {
  espalier: [
    ["compress OWNER/NAME --size 4GB --out result", "make a model fit"],
    ["plan recipe.yaml", "check a recipe"],
    ["run recipe.yaml --out result", "run it, and pull the checkpoint"],
    ["up", "keep the platform and its dashboard running"],
    ["help run", "more about one command"],
  ],
  compress: [
    ["compress ./my-model --size 4GB --out result", "or OWNER/NAME, for a model on the hub"],
    [
      "compress ./my-model --ratio 3 --runtime llama.cpp --minutes 30 --out result",
      "with a GGUF file",
    ],
  ],
  doctor: [["doctor", "exits with 1 if something is missing"]],
  run: [
    ["run recipe.yaml --out result", "on ESPALIER_URL, or else on this machine"],
    ["run recipe.yaml --out result --priority 10 --json", "ahead of others, for a script"],
  ],
  plan: [["plan recipe.yaml --json", "with every default filled in"]],
  up: [["up --port 9000 --workers 2", "prints a link to the dashboard"]],
  watch: [
    ["watch JOB", "Ctrl-C leaves the job running"],
    ["watch JOB --out result", "and pull the checkpoint at the end"],
  ],
  push: [
    ["push ./my-model", "a recipe then names it as artifact:ID"],
    ["push text.jsonl", "run again, it sends only what is missing"],
  ],
  pull: [
    ["pull JOB --out result", "run again, it goes on where it stopped"],
    ["pull JOB --rate 0.25 --out small", "one rate of a uniql result, as a checkpoint of its own"],
    ["pull STACK:maths --out maths", "one member, as an ordinary checkpoint"],
  ],
  stack: [
    ["stack BASE maths=JOB code=JOB", "by the ids of jobs or artifacts"],
    ["stack STACK law=JOB --remove code", "a new stack that shares the earlier one's files"],
  ],
  jobs: [
    ["jobs --status running", "with their time left"],
    ["jobs --search olmoe --limit 5", "by name or id"],
  ],
  logs: [["logs JOB --json", "one event on each line, charts too"]],
  cancel: [["cancel JOB", "its finished stages stay in the cache"]],
  delete: [["delete JOB", "takes an admin key"]],
  workers: [["workers --json", "for a script"]],
  keys: [["keys list", "takes an admin key"]],
  create: [["keys create --project search --role read", "for someone who only watches"]],
  list: [["keys list --json", "for a script"]],
  revoke: [["keys revoke KEY_ID", "by the id that the list shows"]],
  setup: [["setup", "so that the first job does not wait for it"]],
  gateway: [["gateway --host 0.0.0.0 --port 8080", "in a container"]],
  worker: [["worker --metrics-port 9100", "with a port for Prometheus"]],
  sidecar: [["sidecar --socket /run/espalier.sock", "for a worker's ESPALIER_SIDECAR"]],
};

export function examplesOf(command: string): string {
  const examples = EXAMPLES[command] ?? [];
  const width = Math.max(...examples.map(([args]) => args.length));
  const lines = examples.map(([args, meaning]) => `  espalier ${args.padEnd(width)}  # ${meaning}`);
  return lines.length > 0 ? `\nExamples:\n${lines.join("\n")}` : "";
}
